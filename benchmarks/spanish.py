"""How many synthetic Spanish tanks or homes make 1 MW, and what holding tanks off costs in cold water.

python -m benchmarks.spanish
"""

from datetime import datetime, timedelta

import numpy as np

from vbflex.engine.assumptions import PRESETS
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.kinds import is_cooling_season
from vbflex.fleet.life import lived
from vbflex.fleet.model_error import ERROR_COLUMNS
from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.comfort import cold_water
from vbflex.flexibility.prediction import Prediction
from vbflex.times import MADRID, MINUTE
from vbflex.weather.climate import synthetic_madrid, with_spells
from vbflex.weather.series import DatedSeries

DEVICES = 5000
HOURS = (2, 8, 11, 14, 17, 20)
ERRORS = dict.fromkeys(ERROR_COLUMNS, " ".join(["0.8"] * 30))  # about what calibration measures on the plants


def predicted(fleet, start, **columns):
    """Thirty minutes ahead, with a year of hourly observations. Returns the power and the cold water."""
    year, measured_at = with_spells(synthetic_madrid()), start - 30 * MINUTE
    hours_s = start.timestamp() - 3600 * np.arange(8760.0, 0, -1)
    observed = DatedSeries(hours_s, year.sample(hours_s), "synthetic", ghi_w_m2=year.sample_ghi(hours_s))
    fleet = Fleet.of(fleet.devices.assign(**ERRORS, **columns), measured_at)
    prediction = Prediction.checked(
        fleet, start, None, synthetic_madrid(), observed, 22.0, PRESETS["field"], 0
    )
    [(power, outlook)] = prediction.powers([start])
    return power, cold_water(outlook, start, power.up_kw)


def per_mw(powers_kw):
    most_kw, usual_kw = max(powers_kw), np.median(powers_kw)
    return " / ".join(
        f"{round(DEVICES * 1000 / kw, -2):,.0f}" if kw >= 1 else "none" for kw in (most_kw, usual_kw)
    )


def main():
    print("Devices for 1 MW, at the best of six hours / at their median")
    for day in (datetime(2026, 1, 14, tzinfo=MADRID), datetime(2026, 7, 15, tzinfo=MADRID)):
        starts = [day + timedelta(hours=hour) for hour in HOURS]
        for sort, variants in (("tanks", ({}, {"hold_off_min": 15})), ("houses", ({},))):
            fleet = generate_fleet(0, 0, 0, **{sort: DEVICES}, cooling=is_cooling_season(day))
            snapshots = [lived(fleet, synthetic_madrid(), start - 30 * MINUTE, 0, 0)[0] for start in starts]
            for columns in variants:
                found = [predicted(*case, **columns) for case in zip(snapshots, starts, strict=True)]
                up_kw, down_kw = zip(*((power.up_kw, power.down_kw) for power, _ in found), strict=True)
                print(f"{day:%B} {sort} {columns or ''}: up {per_mw(up_kw)}, down {per_mw(down_kw)}")
                print(f"  up kW at {HOURS}: {up_kw}")
                if colds := [cold for _, cold in found if cold]:
                    print(
                        f"  cold litres, extra and usual: {[(cold.extra_l, cold.usual_l) for cold in colds]}"
                    )


if __name__ == "__main__":
    main()
