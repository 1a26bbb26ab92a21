"""How good the promises of a fitted fleet are, and what fitting costs.

    python -m benchmarks.calibration [DEVICES] [SEED]

A synthetic fleet runs for three days, and its telemetry is rounded to 0.1 °C. `delivered` is how often the
true fleet holds the fitted fleet's power against the fitted fleet's baseline, in 2,000 fresh trials. Times
are of the processor, and `pandas` is `pandas.read_csv` on the same file.
"""

import io
import sys
import time

import pandas as pd

from tests.fleet.calibration.promises import promises
from tests.fleet.calibration.synthetic import against_truth, known, simulate, true_fleet, upload
from vbflex.cli.output import print_table
from vbflex.fleet.calibration.fitting import calibrate
from vbflex.fleet.reading import read_fleet
from vbflex.tables import Upload


def main(devices: int = 3000, seed: int = 3000) -> None:
    powers, errors, costs = [], [], []
    for season in ("summer", "winter"):
        seed += 10
        truth = true_fleet(season, seed, *[devices // 3] * 3)
        run, true = simulate(truth, season, seed), read_fleet(upload(truth))
        for every_min in (1, 5, 15):
            telemetry = upload(run.telemetry(every_min))
            began = time.process_time()
            rows = len(pd.read_csv(io.BytesIO(telemetry.content)))
            read = time.process_time()
            calibration = calibrate(telemetry, upload(known(truth)))
            seconds = time.process_time() - read
            costs.append((season, every_min, rows, seconds, seconds / (read - began)))

            status = calibration.record["fit_status"]
            counts = [int((status == name).sum()) for name in ("partial", "unfitted")]
            fitted = read_fleet(Upload("fitted.csv", calibration.csv()))
            for direction, true_kw, fitted_kw, delivered in promises(fitted, true, season, seed):
                shares = (f"{fitted_kw / true_kw - 1:+.1%}", f"{delivered:.2%}")
                powers.append((season, every_min, *counts, direction, true_kw, fitted_kw, *shares))
            if every_min == 1:
                figures = against_truth(fitted.devices, truth)[["time_constant", "gain", "band", "noise"]] - 1
                for kind, group in figures[status == "fitted"].groupby(truth["kind"]):
                    cells = [f"{values.mean():+.1%} ± {values.std():.1%}" for _, values in group.items()]
                    stated = fitted.devices["parameter_error"][group.index].mean()
                    errors.append((season, kind, *cells, f"{stated:.1%}"))
    headers = ("season", "every min", "partial", "unfitted", "direction", "true kW", "fitted kW")
    print_table((*headers, "difference", "delivered"), powers)
    print_table(("season", "kind", "time constant", "gain", "band", "noise", "stated error"), errors)
    print_table(("season", "every min", "rows", "seconds", "× pandas"), costs)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
