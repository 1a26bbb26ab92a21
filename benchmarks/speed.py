"""The speed targets, each as a ratio of two timings taken in this run. Run it on an idle machine.

python -m benchmarks.speed [NAME ...] [--gridlabd PYTHON]
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from benchmarks.gridlabd import gridlabd_device_steps_per_second
from benchmarks.service import timed_replay, timed_service
from tests.reference import paper_procedure
from vbflex.engine.assumptions import PRESETS
from vbflex.engine.lockstep import compile_held_kernel
from vbflex.engine.simulator import Extra, Simulator, compile_kernel
from vbflex.engine.threads import thread_count
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.life import lived
from vbflex.fleet.writing import fleet_csv
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import SiteWeather
from vbflex.flexibility.prediction import Prediction, period_starts
from vbflex.markets.terms import Direction
from vbflex.times import MINUTE
from vbflex.weather.climate import synthetic_madrid

TR = datetime(2026, 7, 19, 16, tzinfo=UTC)
DAY = ("--start", "2026-07-19T00:00", "--periods", "96", "--lead", "485")


def best_of(repeats, work):
    """The shortest time, since other processes can only add to it."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def verdict(what, ratio, target, at_least, detail):
    met = ratio >= target if at_least else ratio <= target
    print(
        f"{what}: {ratio:.2f} (target {'≥' if at_least else '≤'} {target:g}, {'met' if met else 'MISSED'}); {detail}",
        flush=True,
    )


class Bench:
    def __init__(self, folder):
        self.folder = folder
        hours = np.datetime64("2023-01-01T00") + np.arange(8760)
        year = synthetic_madrid()
        rows = (
            f"{hour.item():%Y%m%d:%H%M},{c:.2f},{sun:.0f}"
            for hour, c, sun in zip(hours, year.temp_air_c, year.ghi_w_m2, strict=True)
        )
        self.year = folder / "synthetic_year.csv"
        self.year.write_text("\n".join(["time(UTC),T2m,G(h)", *rows, ""]))

    def fleet_file(self, devices, real=False):
        """Every device differs, and has a measured state. A `real` fleet is half tanks and half houses."""
        path = self.folder / f"fleet_{devices}_{real}.csv"
        if real and not path.exists():
            fleet = generate_fleet(0, 0, 0, tanks=devices // 2, houses=devices // 2, cooling=True)
            fleet = lived(fleet, synthetic_madrid(), TR - 40 * MINUTE, 0, 0)[0]
            path.write_bytes(fleet_csv(replace(fleet, measured_at=None)))
        if not path.exists():
            fleet, rng = (
                generate_fleet(devices - 2 * (devices // 3), devices // 3, devices // 3, spread=0.2),
                np.random.default_rng(0),
            )
            spread_c = fleet.parameter("half_band_c", True) * rng.uniform(-1, 1, devices)
            state = {
                "temperature_c": (fleet.parameter("setpoint_c", True) + spread_c).round(2),
                "is_on": 1.0 * (rng.random(devices) < 0.25),
            }
            path.write_bytes(fleet_csv(replace(fleet, devices=fleet.devices.assign(**state))))
        return path

    def predict(self, devices, *arguments, real=False, **environment):
        """Run the command as a whole process. Returns its peak memory in GB."""
        command = [
            sys.executable,
            "-m",
            "vbflex",
            "predict",
            self.fleet_file(devices, real),
            "--weather",
            self.year,
            "--json",
            *arguments,
        ]
        # A small go-between, because a child's peak starts from its parent's.
        peak = (
            "import resource, subprocess, sys;"
            "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
            "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
        )
        kilobytes = subprocess.run(
            [sys.executable, "-S", "-c", peak, *command],
            env=os.environ | environment,
            check=True,
            capture_output=True,
        ).stdout
        return int(kilobytes) * 1024 / 1e9

    def tr_case(self):
        fleet = generate_fleet(1000, 1000, 1000, spread=0.2)
        fleet = replace(
            fleet, devices=fleet.devices.assign(temperature_c=fleet.parameter("setpoint_c", True))
        )
        return Prediction(fleet, TR - 30 * MINUTE, SiteWeather(34.55), 24.0, PRESETS["paper"], (0,))

    def procedure(self):
        case, found = self.tr_case(), []

        def ours():
            sizer = case.sizer(TR, TR)
            sizer.reach(TR, ())
            found.append(sizer.guaranteed_kw(sizer.evaluator(Obligation("", "", TR, Direction.UP), ())))

        devices = case.outlook(TR, TR).devices
        ambient_c = np.array([24, 34.55])[devices.ambient]
        ours_s = best_of(7, ours)
        plain_s = best_of(
            1, lambda: found.append(paper_procedure(devices, ambient_c, 30, -1, np.random.default_rng(0)))
        )
        detail = (
            f"{plain_s:.1f} s for {found[-1]:,.0f} kW against {1000 * ours_s:.0f} ms for {found[0]:,.0f} kW"
        )
        verdict("TR case, plain NumPy procedure over vbflex", plain_s / ours_s, 200, True, detail)

    def day(self):
        rng, block = np.random.default_rng(0), np.empty(100_000)
        self.fleet_file(3000)
        noise_s = best_of(1, lambda: [rng.standard_normal(out=block) for _ in range(15_000)])
        paper_s, field_s = (
            best_of(2, lambda p=preset: self.predict(3000, *DAY, "--preset", p))
            for preset in ("paper", "field")
        )
        verdict(
            "a day's prediction over NumPy's 1.5e9 normals",
            paper_s / noise_s,
            0.5,
            False,
            f"{paper_s:.1f} s against {noise_s:.1f} s",
        )
        verdict("the field preset over the paper's", field_s / paper_s, 1.5, False, f"{field_s:.1f} s")

    def threads(self):
        case, times_s = replace(self.tr_case(), origin=TR - 485 * MINUTE), []
        for threads in ("1", "2"):
            os.environ["NUMBA_NUM_THREADS"] = threads
            times_s.append(best_of(2, lambda: list(case.powers(period_starts(TR, 96)))))
        del os.environ["NUMBA_NUM_THREADS"]
        verdict(
            "one thread over two, for a day",
            times_s[0] / times_s[1],
            1.7,
            True,
            f"{times_s[0]:.1f} s against {times_s[1]:.1f} s",
        )

    def million(self):
        (self.folder / "observed.csv").write_text("time,temp_air_c\n2026-07-19T15:00Z,33\n")
        arguments = ("--start", TR.isoformat(), "--lead", "40", "--observed", self.folder / "observed.csv")
        times_s, peaks_gb = [], []
        for devices in (100_000, 1_000_000):
            self.fleet_file(devices)
            times_s.append(best_of(2, lambda d=devices: peaks_gb.append(self.predict(d, *arguments))))
        detail = f"{times_s[1]:.1f} s, {times_s[1] / 300:.0%} of five minutes, against {times_s[0]:.1f} s"
        verdict("1,000,000 devices over 100,000", times_s[1] / times_s[0], 13, False, detail)
        verdict(
            "peak memory at 1,000,000 devices, GB",
            max(peaks_gb),
            2,
            False,
            f"{peaks_gb[0]:.2f} GB at 100,000",
        )

    def models(self):
        period = ("--start", TR.isoformat(), "--lead", "40")
        for devices, what, arguments in ((3000, "a day", DAY), (100_000, "one period", period)):
            times_s, peaks_gb = [], []
            for real in (False, True):
                self.fleet_file(devices, real)
                started = time.perf_counter()
                peaks_gb.append(self.predict(devices, *arguments, real=real))
                times_s.append(time.perf_counter() - started)
            about = f"{what} for {devices:,} tanks and houses over rc"
            verdict(
                f"{about}, time",
                times_s[1] / times_s[0],
                4,
                False,
                f"{times_s[1]:.1f} s against {times_s[0]:.1f} s",
            )
            verdict(
                f"{about}, memory",
                peaks_gb[1] / peaks_gb[0],
                2,
                False,
                f"{peaks_gb[1]:.2f} GB against {peaks_gb[0]:.2f} GB",
            )

    def service(self):
        """Each run is timed inside a process of its own, with a day's bids standing where it would meet them."""
        day_s = best_of(1, lambda: self.predict(10_000, *DAY))
        small, large = (
            timed_service(self.folder, self.fleet_file(n), self.year) for n in (10_000, 1_000_000)
        )
        for run, target in (("daily", 1), ("intraday", 0.12), ("check", 0.12)):
            detail = f"{small[run]:.1f} s against {day_s:.1f} s"
            verdict(
                f"{run} run for 10,000 devices over a day's prediction",
                small[run] / day_s,
                target,
                False,
                detail,
            )
            verdict(
                "  the same for 1,000,000 over that",
                large[run] / small[run],
                10,
                False,
                f"{large[run]:.1f} s",
            )
        sold = f"{small['sold']:.0f} and {large['sold']:.0f} MW-periods stood"
        verdict("peak memory of those at 1,000,000 devices, GB", large["peak_gb"], 2, False, sold)

    def replay(self):
        day_s, replay_s = best_of(1, lambda: self.predict(3000, *DAY)), timed_replay(self.fleet_file(3000))
        detail = f"{replay_s:.1f} s against {day_s:.1f} s"
        verdict("a day of replay for 3,000 devices over its prediction", replay_s / day_s, 10, False, detail)

    def avx2(self):
        """On a processor that has more, numba is told to use no more."""
        rng, block = np.random.default_rng(0), np.empty(100_000)
        target = {
            "NUMBA_CPU_NAME": "haswell",
            "NUMBA_CPU_FEATURES": "",
            "NUMBA_CACHE_DIR": str(self.folder / "avx2"),
        }
        self.predict(3000, "--start", TR.isoformat(), **target)
        noise_s = best_of(1, lambda: [rng.standard_normal(out=block) for _ in range(15_000)])
        day_s = best_of(2, lambda: self.predict(3000, *DAY, "--preset", "paper", **target))
        detail = f"{day_s:.1f} s against {noise_s:.1f} s"
        verdict(
            "a day's prediction with AVX2 alone over NumPy's normals", day_s / noise_s, 0.4, False, detail
        )

    def steps(self):
        sizer, trials = self.tr_case().sizer(TR, TR), np.arange(262)
        evaluator, runner = (
            sizer.evaluator(Obligation("", "", TR, Direction.UP), ()),
            Simulator(sizer.outlook.experiment(), 1),
        )

        def lead():
            runner.checkpoint(evaluator.targets, 0, trials)
            runner.checkpoint(evaluator.targets, 30, trials)

        idle_s = best_of(7, lead)
        managed_s = best_of(
            7, lambda: runner.failures(evaluator.targets, Extra(evaluator.window, -1000), trials)
        )
        rates = 262 * 3000 * np.array([30 / idle_s, 15 / managed_s]) / 1e6
        print(
            f"device-steps a second on one core: {rates[0]:,.0f} million unmanaged, {rates[1]:,.0f} million managed"
        )

    def first_start(self):
        arguments = ("--start", TR.isoformat(), "--preset", "paper")
        cold_s, warm_s = (
            best_of(1, lambda: self.predict(3000, *arguments, NUMBA_CACHE_DIR=str(self.folder / "cache")))
            for _ in range(2)
        )
        print(f"one period, whole process: {cold_s:.1f} s at the first start, and {warm_s:.1f} s after it")


def main():
    names = (
        "procedure",
        "day",
        "threads",
        "million",
        "models",
        "service",
        "replay",
        "avx2",
        "steps",
        "first_start",
    )
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(names))
    parser.add_argument("--gridlabd", type=Path, help="GridLAB-D's Python, in an environment of its own")
    arguments = parser.parse_args()
    print(f"{platform.machine()}, {thread_count()} threads, synthetic fleets and weather")
    compile_kernel()
    compile_held_kernel()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        for name in arguments.names or names:
            getattr(bench, name)()
        if arguments.gridlabd:
            rate = gridlabd_device_steps_per_second(arguments.gridlabd, Path(folder))
            print(f"GridLAB-D, device-steps a second on one core: {rate:,.0f}")


if __name__ == "__main__":
    main()
