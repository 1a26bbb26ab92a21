"""Simulated weeks in real weather, in all three markets: is what gets activated delivered?

    python -m benchmarks.weeks TYPICAL_YEAR OBSERVED --start 2020-01-13 --start 2020-07-13

The fleet and the market are simulated. Powers are sought in whole MW, which gives the same volumes sooner.
The check of standing bids against each new snapshot is left out, so no bid is rescued by being withdrawn.
"""

import argparse
import json
import tempfile
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

from sqlmodel import select

from vbflex.fleet.generate import generate_fleet
from vbflex.markets.calendar import DAY, local_instant
from vbflex.markets.terms import Direction, Status
from vbflex.pipeline.operations.timetable import deliver, play, steps_between
from vbflex.pipeline.simulation.world import observe, true_weather
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.store.arrays import save_snapshot
from vbflex.store.deliveries import select_deliveries
from vbflex.store.tables import Bid

PATTERNS = ("all", "half", "alternate")


def simulate(root, year, observed, pattern, first, days, each=1000):
    """Trade from the afternoon before `first`, for `days` days. Returns the workspace."""
    Workspace.create(root, "demo.toml", weather=json.dumps(str(year))[1:-1])
    extra = f'activation = "{pattern}"\nweather = {json.dumps(str(observed))}\n[prediction]\ntolerance_kw = 1000\n'
    (root / SETTINGS_FILE).write_text((root / SETTINGS_FILE).read_text() + extra)
    workspace, opening, end = (
        Workspace(root),
        local_instant(first) - timedelta(hours=12),
        local_instant(first + days * DAY),
    )
    with workspace.database.writing() as session:
        observe(session, workspace, true_weather(workspace), opening - 730 * DAY, opening)
        save_snapshot(
            session, replace(generate_fleet(each, each, each), measured_at=opening), "generated", opening
        )
    for step in steps_between(workspace, opening, end + timedelta(minutes=1)):
        if step.deadline is None:
            deliver(workspace, step.at)
        elif step.kind == "submit" or local_instant(first) <= step.deadline.first_period < end:
            play(workspace, step)
    return workspace


def report(workspace):
    with workspace.database.reading() as session:
        deliveries = session.exec(select_deliveries()).all()
        sold = session.exec(select(Bid).where(Bid.status == Status.AWARDED)).all()
    parts = []
    for direction in Direction:
        mine = [done for done, bid in deliveries if bid.direction is direction]
        sold_mwh = sum(bid.volume_mw / 4 for bid in sold if bid.direction is direction)
        parts.append(
            f"{direction}: {sum(done.delivered for done in mine)} of {len(mine)} delivered, "
            f"{sum(done.energy_kwh for done in mine) / 1000:.1f} MWh of {sold_mwh:.1f} sold"
        )
    markets = ", ".join(
        f"{market} {sum(bid.market == market for _, bid in deliveries)}" for market in workspace.rules
    )
    return f"{'; '.join(parts)}; activations by market: {markets}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("year", type=Path)
    parser.add_argument("observed", type=Path)
    parser.add_argument("--start", type=date.fromisoformat, action="append", required=True)
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--pattern", choices=PATTERNS, action="append")
    arguments = parser.parse_args()
    for first in arguments.start:
        for pattern in arguments.pattern or PATTERNS:
            with tempfile.TemporaryDirectory() as folder:
                files = arguments.year.resolve(), arguments.observed.resolve()
                workspace = simulate(Path(folder), *files, pattern, first, arguments.days)
                print(f"{first}, {arguments.days} days, {pattern}: {report(workspace)}", flush=True)


if __name__ == "__main__":
    main()
