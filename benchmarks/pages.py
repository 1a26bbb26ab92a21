"""How long each page of the console takes with a year of bids stored, against one day.

    python -m benchmarks.pages [DAYS] [DEVICES]

Both workspaces are synthetic and end on the same busy day. They are served over loopback HTTP and asked in
turn, so that both meet the same load. A second table times the Fleet page on a large snapshot.
"""

import statistics
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from tests.builders import make_workspace
from tests.console.history import BUSY_BID, BUSY_NOW, PAGES, store_history
from tests.console.site import serving
from vbflex.cli.output import print_table
from vbflex.fleet.generate import generate_fleet
from vbflex.store.arrays import save_snapshot

ROUNDS = 31
SIMULATED = "[simulation]\nenabled = true"


def store_fleet(workspace, devices: int) -> None:
    third = devices // 3
    fleet = generate_fleet(third, third, devices - 2 * third, spread=0.2)
    drift_c = np.random.default_rng(0).uniform(-0.5, 0.5, devices)
    measured = fleet.devices.assign(temperature_c=fleet.parameter("setpoint_c", True) + drift_c)
    with workspace.database.writing() as session:
        save_snapshot(session, replace(fleet, devices=measured), "synthetic", BUSY_NOW)


def timed_ms(client, path: str) -> float:
    began = time.perf_counter()
    response = client.get(path)
    assert response.status_code == 200, (path, response.status_code)
    return 1000 * (time.perf_counter() - began)


def main(days: int = 365, devices: int = 1_000_000) -> None:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        clients = []
        for length in (1, days):
            workspace = make_workspace(Path(folder) / str(length), SIMULATED)
            print(f"{length} days: {store_history(workspace, length):,} bids")
            store_fleet(workspace, 3000)
            clients.append(stack.enter_context(serving(workspace, BUSY_NOW)).logged_in("operator"))
        rows = []
        for path in PAGES:
            rounds = [[timed_ms(client, path) for client in clients] for _ in range(ROUNDS)]
            short_ms, long_ms = map(statistics.median, zip(*rounds[1:], strict=True))
            rows.append((path.replace(BUSY_BID, "ID"), short_ms, long_ms, f"{long_ms / short_ms:.2f}"))
        print_table(("page", "1 day, ms", f"{days} days, ms", "ratio"), rows)

        workspace = make_workspace(Path(folder) / "fleet", SIMULATED)
        store_fleet(workspace, devices)
        client = stack.enter_context(serving(workspace, BUSY_NOW)).logged_in("operator")
        first_ms, *later_ms = (timed_ms(client, "/fleet") for _ in range(ROUNDS))
        size_kb = len(client.get("/fleet").content) / 1000
        print()
        print_table(
            ("devices", "first view, ms", "later views, ms", "page, kB"),
            [(devices, first_ms, statistics.median(later_ms), size_kb)],
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
