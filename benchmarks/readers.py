"""How the time and memory of reading a fleet snapshot grow with its size, and differ by format.

    python -m benchmarks.readers [LARGEST]

Each file is a synthetic fleet with measured state, read by a process of its own so that its peak memory can
be seen. `pandas` is `pandas.read_csv` on the same file, which checks nothing.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd

from vbflex.cli.output import print_table
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.reading import read_fleet
from vbflex.fleet.writing import fleet_csv

USUAL = 3_000


def write_snapshot(devices: int, form: str, path: Path) -> None:
    third, rng = devices // 3, np.random.default_rng(0)
    fleet = generate_fleet(third, third, devices - 2 * third, spread=0.2)
    measured = fleet.devices.assign(
        temperature_c=(fleet.parameter("setpoint_c", True) + rng.uniform(-0.5, 0.5, devices)).round(2),
        is_on=rng.integers(0, 2, devices).astype(float),
        minutes_since_switch=rng.integers(0, 90, devices).astype(float),
    )
    content = fleet_csv(replace(fleet, devices=measured, measured_at=datetime(2026, 7, 19, 16, tzinfo=UTC)))
    if form == "Spanish CSV":
        content = content.translate(bytes.maketrans(b",.", b";,")).replace(b"\n", b"\r\n")
    path.write_bytes(content)
    if form == "Parquet":
        pd.read_csv(path).to_parquet(path)
    elif form == "JSON":
        pd.read_csv(path).to_json(path, orient="records")
    elif form == "XLSX":
        pd.read_csv(path).to_excel(path.with_suffix(".xlsx"), index=False)
        path.with_suffix(".xlsx").replace(path)


def measure(form: str, path: Path) -> None:
    """Print the processor time of the best of a few reads, and the peak memory after the first."""
    times_s, peak_mb = [], 0.0
    while len(times_s) < 5 and sum(times_s) < 1:
        start = time.process_time()
        pd.read_csv(path) if form == "pandas" else read_fleet(path)
        times_s.append(time.process_time() - start)
        peak_mb = peak_mb or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    print(json.dumps([min(times_s), peak_mb]))


def apart(*arguments: object) -> str:
    command = [sys.executable, "-m", "benchmarks.readers", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def main(largest: int) -> None:
    cases = [("CSV", devices) for devices in (USUAL, 10 * USUAL, largest // 10, largest)]
    cases += [(form, largest) for form in ("pandas", "Spanish CSV", "Parquet")]
    cases += [(form, devices) for form in ("JSON", "XLSX") for devices in (USUAL, 10 * USUAL)]
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "snapshot"
        for form, devices in cases:
            apart("write", devices, form, path)
            results[form, devices] = (path.stat().st_size / 1e6, *json.loads(apart("measure", form, path)))
    reference_s = results["CSV", largest][1] / largest
    print_table(
        ("file", "devices", "file MB", "ms", "per device, against the largest CSV", "peak MB"),
        [
            (form, devices, size_mb, round(1000 * time_s), time_s / devices / reference_s, round(peak_mb))
            for (form, devices), (size_mb, time_s, peak_mb) in results.items()
        ],
    )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["write", devices, form, path]:
            write_snapshot(int(devices), form, Path(path))
        case ["measure", form, path]:
            measure(form, Path(path))
        case largest:
            main(int(largest[0]) if largest else 1_000_000)
