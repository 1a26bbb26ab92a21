"""Whether runs slow down as history grows, and how fast the disk fills.

    python -m benchmarks.month [DAYS [DEVICES]]

A simulated fleet trades in every market for a month, with the nightly pruning. The first full day and the last
are then played again, step by step in turn and in processor time, so that a busy machine slows both alike. Other
weather and other awards make other work, so the last day is also played from a copy without its history: that
ratio is the cost of history alone.
"""

import sys
import tempfile
import time
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path

from sqlalchemy import text

from benchmarks.trading import trading_workspace
from vbflex.cli.output import print_table, progress
from vbflex.markets.calendar import DAY
from vbflex.pipeline.operations.housekeeping import back_up, prune
from vbflex.pipeline.operations.timetable import deliver, play, steps_between
from vbflex.pipeline.workspace.folder import Workspace

OPENING = datetime(2026, 6, 30, 12, tzinfo=UTC)  # in time for the first day's daily runs
FIRST_DAY = datetime(2026, 6, 30, 22, tzinfo=UTC)  # midnight in Madrid
USUAL = 3_000
KINDS = ("bidding", "submit", "delivery", "pruning")

_OLD_BIDS = "SELECT id FROM bid WHERE start < :cut"
_FORGET = (
    *(
        f"DELETE FROM {table} WHERE bid_id IN ({_OLD_BIDS})"
        for table in ("audit", "message", "activation", "delivery")
    ),
    *(f"DELETE FROM {table} WHERE start < :cut" for table in ("ledgerentry", "bid", "price")),
    *(f"DELETE FROM {table} WHERE time < :cut" for table in ("minute", "observation")),
    "DELETE FROM dispatch WHERE created_at < :cut AND id NOT IN "
    "(SELECT dispatch_id FROM message WHERE dispatch_id IS NOT NULL)",
    "DELETE FROM biddingrun WHERE id NOT IN (SELECT run_id FROM bid)",
    "DELETE FROM snapshot WHERE measured_at < :cut AND id NOT IN "
    "(SELECT snapshot_id FROM biddingrun WHERE snapshot_id IS NOT NULL)",
)


def copy_of(workspace: Workspace, folder: Path) -> Workspace:
    back_up(workspace, folder)
    return Workspace(folder)


def without_history(workspace: Workspace, folder: Path, cut: datetime) -> Workspace:
    copy = copy_of(workspace, folder)
    with copy.database.connection(write=True) as connection:
        for statement in _FORGET:
            connection.execute(text(statement), {"cut": f"{cut:%Y-%m-%d %H:%M:%S}"})
    return copy


def play_in_turn(days: list[tuple[Workspace, datetime]]) -> list[Counter[str]]:
    """Processor seconds by kind of step, for each of the days."""
    spent = [Counter[str]() for _ in days]
    timetables = [steps_between(workspace, start, start + DAY) for workspace, start in days]
    for steps in zip(*timetables, strict=True):
        for (workspace, _), step, seconds in zip(days, steps, spent, strict=True):
            before = time.process_time()
            play(workspace, step)
            seconds[step.kind] += time.process_time() - before
    for (workspace, start), seconds in zip(days, spent, strict=True):
        before = time.process_time()
        prune(workspace, start + DAY)
        seconds["pruning"] += time.process_time() - before
    return spent


def megabytes(workspace: Workspace) -> dict[str, float]:
    """The database's pages in use, and the share of them that holds snapshots and so grows with the fleet."""
    with workspace.database.connection(write=False) as connection:
        pages, free, size = (
            connection.exec_driver_sql(f"PRAGMA {name}").scalar_one()
            for name in ("page_count", "freelist_count", "page_size")
        )
        states = connection.exec_driver_sql(
            "SELECT sum(length(content)) FROM blob WHERE digest IN (SELECT state_digest FROM snapshot)"
        ).scalar_one()
    outbox = sum(path.stat().st_size for path in workspace.folder("outbox").iterdir())
    return {
        "snapshots": states / 1e6,
        "other tables": ((pages - free) * size - states) / 1e6,
        "outbox": outbox / 1e6,
    }


def snapshot_megabytes(folder: Path) -> float:
    """A day's worth, from an hour of a fleet of the usual size."""
    workspace = trading_workspace(folder, OPENING, USUAL)
    before = megabytes(workspace)["snapshots"]
    deliver(workspace, OPENING + timedelta(hours=1))
    return 24 * (megabytes(workspace)["snapshots"] - before)


def main(days: int = 30, devices: int = 100) -> None:
    with tempfile.TemporaryDirectory() as name, progress("Trading") as advance:
        folder, last_day = Path(name), FIRST_DAY + (days - 1) * DAY
        workspace = trading_workspace(folder / "month", OPENING, devices, "fleet.max_age_min = 60")
        for step in steps_between(workspace, OPENING, FIRST_DAY):
            play(workspace, step)
        first, before = copy_of(workspace, folder / "first"), megabytes(workspace)
        for day in range(days - 1):
            advance(day, days)
            for step in steps_between(workspace, FIRST_DAY + day * DAY, FIRST_DAY + (day + 1) * DAY):
                # An hourly delivery step stores what four would have, in half the time.
                if step.kind != "delivery" or step.at.minute == 0:
                    play(workspace, step)
            prune(workspace, FIRST_DAY + (day + 1) * DAY)
        bare = without_history(workspace, folder / "bare", last_day - timedelta(hours=36))
        spent = play_in_turn([(first, FIRST_DAY), (workspace, last_day), (bare, last_day)])
        rows = [[kind, *(seconds[kind] for seconds in spent)] for kind in KINDS]
        rows.append(["all", *(seconds.total() for seconds in spent)])
        print_table(
            ["steps", "first day s", f"day {days} s", "against the first", "against itself without history"],
            [
                [kind, one, last, f"{last / one:.2f}", f"{last / alone:.2f}"]
                for kind, one, last, alone in rows
            ],
        )
        print()
        print_table(
            [f"with {devices:,} devices", "MB a day"],
            [[part, f"{(size - before[part]) / days:.2f}"] for part, size in megabytes(workspace).items()],
        )
        print(
            f"Each day's snapshots of {USUAL:,} devices take {snapshot_megabytes(folder / 'usual'):.2f} MB."
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
