"""What holding tanks off past their bands costs the people who use them."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from vbflex.engine.models import MODELS
from vbflex.engine.models.tank import TANK
from vbflex.engine.simulator import Experiment, Simulator, targets_w
from vbflex.engine.threads import side_by_side
from vbflex.flexibility.outlook import DELIVERY_STREAM, Outlook, site_surroundings
from vbflex.flexibility.tracking import REBOUND_MIN
from vbflex.times import PERIOD_MIN, local_text

_SIMULATED_TANKS, _MOST_TRIALS = 30_000, 64


@dataclass(frozen=True)
class ColdWater:
    """Litres drawn below 40 °C, from the start of a period until its rebound has passed."""

    start: datetime
    up_kw: float
    extra_l: float  # if that power is called in full
    usual_l: float  # if it is not

    @property
    def note(self) -> str:
        return (
            f"Tanks may be held off past their bands. If all {self.up_kw:,.0f} kW up are called at "
            f"{local_text(self.start)}, about {self.extra_l:,.0f} L more are drawn below 40 °C in the next four "
            f"hours, beside the usual {self.usual_l:,.0f} L."
        )


def cold_water(outlook: Outlook, start: datetime, up_kw: float) -> ColdWater | None:
    """The same draws, with the activation and without it. None if no tank may be held off past its band."""
    devices, first = outlook.devices, outlook.minute_of(start)
    if not (up_kw and ((devices.model == MODELS.index(TANK)) & (devices.hold_off_min >= 1)).any()):
        return None
    minute = np.arange(first + PERIOD_MIN + REBOUND_MIN)
    known = minute.clip(max=outlook.minutes - 1)  # the weather matters little to a tank
    outdoor_c, sun_w_m2 = (
        [f.expected_c[known] for f in outlook.forecasts],
        [s.expected_w_m2[known] for s in outlook.suns],
    )
    around = site_surroundings(outlook.origin, outlook.indoor_c, outdoor_c, sun_w_m2)
    trials = min(1 + _SIMULATED_TANKS // len(devices), _MOST_TRIALS)
    simulator = Simulator(
        Experiment(devices, around, trials, outlook.assumptions, (*outlook.seed, DELIVERY_STREAM))
    )
    called_kw = np.where(
        (minute >= first) & (minute < first + PERIOD_MIN), outlook.baseline_kw[first] - up_kw, np.nan
    )

    def litres(trial: int) -> list[float]:
        runs = (simulator.trace(targets_w(kw), trial) for kw in (called_kw, np.full(len(minute), np.nan)))
        return [float(run.cold_water_l[first:].sum()) for run in runs]

    called_l, usual_l = np.mean(side_by_side(litres, range(trials)), axis=0)
    return ColdWater(start, up_kw, round(max(float(called_l - usual_l), 0.0), 1), round(float(usual_l), 1))
