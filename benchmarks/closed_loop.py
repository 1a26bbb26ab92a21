"""`vbflex.Controller` delivers vbflex's own bids on OCHRE's tanks or GridLAB-D's houses. All of it is simulated.

    python -m benchmarks.closed_loop PLANTS PYTHON OUT --typical PVGIS_CSV -- winter --weather EPW --seed 7

PLANTS is the folder of the plants' scripts, and PYTHON that of their environment. What follows `--` goes to their
make.py. OUT keeps the plant's telemetry and the bids, so that a second run only closes the loop.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import vbflex
from vbflex.pipeline.delivery.summary import ENERGY_TOLERANCE

SIGNS, SMALLEST_BID_KW = {"up": -1, "down": 1}, 1.0


def make_bids(options, folder):
    sys.path.insert(0, str(options.plants))
    import score

    program = score.Vbflex(str(Path(sys.executable).with_name("vbflex")), folder / "work")
    program.work.mkdir(exist_ok=True)
    score.predict_periods(program, folder, options.typical.resolve(), 1)[1].to_csv(folder / "bids.csv")


def fleet_of(folder):
    """The fitted devices, with their copies on other days."""
    fitted = pd.read_csv(folder / "work" / "fitted.csv", dtype=str, keep_default_na=False)
    copies = pd.read_parquet(folder / "snapshots.parquet")["copy"].nunique()
    fleet = pd.concat([fitted] * copies, ignore_index=True)
    return fleet.assign(device_id=fleet.index.astype(str))


def answers(questions, folder, every, results):
    bids, devices, file = pd.read_csv(folder / "bids.csv"), fleet_of(folder), folder / "work" / "now.csv"
    for question in map(json.loads, questions):
        if "period" in question:
            bid, played = bids.iloc[question["period"]], question["period"] % every == 0
            yield [way for way in SIGNS if played and bid[f"{way}_kw"] >= SMALLEST_BID_KW]
            continue
        way = question["call"]
        target_kw = bid["baseline_kw"] + SIGNS[way] * bid[f"{way}_kw"]
        if "consumed_kw" in question:
            error_kw = np.array(question["consumed_kw"]) - target_kw
            results.append(
                {
                    "way": way,
                    "bid_kw": bid[f"{way}_kw"],
                    "mean_kw": error_kw.mean(),
                    "worst_kw": np.abs(error_kw).max(),
                    "beyond_c": question["beyond_c"],
                    "unlocked_c": question["unlocked_c"],
                    "half_device_kw": devices["rated_power_kw"].astype(float).max() / 2,
                }
            )
            yield None
            continue
        if question["minute"] == 0:
            devices.assign(is_on=question["is_on"], minutes_since_switch=question["since"]).to_csv(
                file, index=False
            )
            controller = vbflex.Controller(vbflex.read_fleet(file))
        names = ("temperature_c", "is_on", "power_kw", "ambient_c")
        readings = devices[["device_id"]].assign(**{name: question[name] for name in names})
        now = pd.Timestamp(bid["start"]) + pd.Timedelta(minutes=question["minute"])
        commands = controller.step(now, readings, max(target_kw, 0))
        yield list(zip(map(int, commands["device_id"]), commands["is_on"].tolist(), strict=True))


def report(results):
    allowed_kw = np.maximum(ENERGY_TOLERANCE * results["bid_kw"], results["half_device_kw"])
    results = results.assign(delivered=results["mean_kw"].abs() <= allowed_kw)
    for way, calls in results.groupby("way"):
        print(
            f"{way}: delivered {calls['delivered'].sum()} of {len(calls)}, for a mean bid of "
            f"{calls['bid_kw'].mean():.0f} kW. The worst minute is off by {calls['worst_kw'].median():.1f} kW in the "
            f"median call, and {calls['worst_kw'].max():.1f} kW at most. "
            f"Beyond the band: {calls['beyond_c'].max():.2f} °C, "
            f"and outside a dwell {calls['unlocked_c'].max():.2f} °C."
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("plants", "python", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--typical", type=Path, required=True)
    parser.add_argument("--every", type=int, default=1, help="close the loop in every Nth period only")
    parser.add_argument("plant", nargs="+")
    options = parser.parse_args()
    folder, results = options.out.resolve() / options.plant[0], []

    def driver(step):
        script = Path(__file__).with_name("plant_driver.py")
        return [options.python, script, options.plants.resolve(), step, folder.parent, *options.plant]

    if not (folder / "truth.csv").exists():
        subprocess.run(driver("make"), check=True, stdout=subprocess.DEVNULL)
    if not (folder / "bids.csv").exists():
        make_bids(options, folder)
    reader, writer = os.pipe()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "pass_fds": [writer]}
    with subprocess.Popen(driver("loop"), env=os.environ | {"ASK": str(writer)}, **pipes) as plant:
        os.close(writer)
        for answer in answers(os.fdopen(reader), folder, options.every, results):
            plant.stdin.write(json.dumps(answer).encode() + b"\n")
            plant.stdin.flush()
    pd.DataFrame(results).round(2).to_csv(folder / "closed_loop.csv", index=False)
    report(pd.DataFrame(results))


if __name__ == "__main__":
    main()
