"""The whole service commands an emulated fleet over a real broker that is given lost and late messages.

    python -m benchmarks.live paper --hours 12 --seed 1

All of it is synthetic. Every mFRR bid is the service's own, and one of each period's is called in full, up and down in
turn. A call is judged on what the emulated devices really drew, and the dispatcher's meter is checked against that.
"""

import argparse
import tempfile
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
from sqlmodel import select

from benchmarks.mosquitto import Mosquitto, Rig
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.writing import fleet_csv
from vbflex.markets.terms import Status
from vbflex.pipeline.book.commitments import period_baseline_kw
from vbflex.pipeline.book.results import import_results
from vbflex.pipeline.delivery.summary import ENERGY_TOLERANCE
from vbflex.pipeline.intake.imports import register_fleet
from vbflex.pipeline.operations.dispatching import dispatcher_status
from vbflex.pipeline.operations.timetable import deliver, play, steps_between
from vbflex.pipeline.simulation.world import observe, true_weather
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.store.bids import bids_starting
from vbflex.store.tables import Delivery
from vbflex.tables import Upload
from vbflex.times import MINUTE, PERIOD

SETTINGS = """
sites = [{{ name = "madrid", latitude = 40.417, longitude = -3.704, weather = "synthetic" }}]
programme = {{ enabled = {programme}, rules = {{ step_mw = 0.01 }} }}
dispatch = {{ broker = "{url}", dry_run = false }}
markets.afrr.enabled = false
[markets.mfrr]
approval = "auto"
up_eur_mwh = 150.0
down_eur_mwh = 20.0
rules = {{ minimum_mw = {minimum_mw}, step_mw = 0.01 }}
"""
FLEETS = {
    "paper": lambda count, seed: generate_fleet(*[count // 3] * 3, spread=0.2, seed=seed),
    "tanks": lambda count, seed: held_off(generate_fleet(0, 0, 0, tanks=count, seed=seed)),
}


def held_off(fleet):
    return replace(fleet, devices=fleet.devices.assign(hold_off_min=15.0))


def call_one(workspace, start, now):
    """The bid that was called, if the period has any."""
    with workspace.database.reading() as session:
        bids = sorted(
            bids_starting(session, start, start + PERIOD, (Status.SUBMITTED,)), key=lambda bid: bid.id
        )
    if bids:
        bid = bids[start.minute // 15 % len(bids)]
        file = Upload("results.csv", f"bid_id,outcome\n{bid.id},activated\n".encode())
        import_results(workspace, file, stopped_at(now), "benchmark")
        return bid
    return None


def trade(workspace, rig, first, end, notice):
    steps = [
        step for step in steps_between(workspace, first, end) if not (step.deadline and step.deadline.daily)
    ]
    starts = [step.at for step in steps if step.kind == "delivery"]
    agenda = [(step.at + timedelta(seconds=8), "step", step) for step in steps]
    agenda += [(start - notice, "call", start) for start in starts] + [
        (start, "read", start) for start in starts
    ]
    called, energy_kwh = {}, {}
    for at, what, which in sorted(agenda, key=lambda entry: entry[:2]):
        rig.run_until(at)
        if what == "step":
            play(workspace, replace(which, at=rig.now))
        elif what == "call":
            called[which] = call_one(workspace, which, rig.now)
        else:
            energy_kwh[which] = rig.fleet.appliances.energy_kwh(slice(None), rig.now_s).sum()
    rig.run_until(end + 10 * MINUTE)
    deliver(workspace, rig.now)
    with workspace.database.reading() as session:
        metered = {done.bid_id: done for done in session.exec(select(Delivery))}
        return pd.DataFrame(
            {
                "start": start,
                "direction": bid.direction.value,
                "called_kwh": 250 * bid.volume_mw,
                "real_kwh": bid.direction.sign
                * (energy_kwh[start + PERIOD] - energy_kwh[start] - period_baseline_kw(session, start) / 4),
                "metered_kwh": metered[bid.id].energy_kwh,
            }
            for start, bid in called.items()
            if bid and start + PERIOD in energy_kwh
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("fleet", choices=FLEETS)
    parser.add_argument("--start", type=datetime.fromisoformat, default=datetime(2026, 7, 20, 6, tzinfo=UTC))
    parser.add_argument("--devices", type=int, default=1500)
    parser.add_argument("--minimum-mw", type=float, default=0.2)
    parser.add_argument("--hours", type=float, default=12)
    parser.add_argument("--loss", type=float, default=0.05)
    parser.add_argument("--delay", type=float, default=20, help="seconds, each way")
    parser.add_argument(
        "--notice", type=int, default=0, help="seconds before its start at which a call arrives"
    )
    parser.add_argument("--no-programme", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--calls", action="store_true", help="list each call")
    options = parser.parse_args()
    first, end = options.start, options.start + timedelta(hours=options.hours)
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        settings = SETTINGS.format(
            url=broker.url, minimum_mw=options.minimum_mw, programme=str(not options.no_programme).lower()
        )
        (Path(folder) / SETTINGS_FILE).write_text(settings)
        workspace = Workspace(folder)
        register_fleet(
            workspace,
            Upload("fleet.csv", fleet_csv(FLEETS[options.fleet](options.devices, options.seed))),
            first,
        )
        with workspace.database.writing() as session:
            observe(session, workspace, true_weather(workspace), first - timedelta(days=365), first - PERIOD)
        with Rig(
            workspace, first - PERIOD, loss=options.loss, delay_s=options.delay, seed=options.seed
        ) as rig:
            rig.start_dispatcher()
            calls = trade(workspace, rig, first, end, timedelta(seconds=options.notice))
            with workspace.database.reading() as session:
                status = dispatcher_status(session, workspace, rig.now)
    calls["error"] = calls["real_kwh"] / calls["called_kwh"] - 1
    if options.calls:
        print(calls.round({"real_kwh": 1, "error": 3}).to_string())
    for direction, some in calls.groupby("direction"):
        print(
            f"{direction}: {(some['error'].abs() <= ENERGY_TOLERANCE).sum()} of {len(some)} calls within 5%, of "
            f"{4 * some['called_kwh'].mean():,.0f} kW on average. The worst is {some['error'].abs().max():.1%} off."
        )
    misread = np.abs(calls["metered_kwh"].astype(float) - calls["real_kwh"]) / calls["called_kwh"]
    print(f"The meter is at most {misread.max():.1%} of a call off, and has a gap in {misread.isna().sum()}.")
    print(
        f"Measured: {status.message_loss:.1%} lost, {status.message_delay_s} s late. Dropped: {status.dropped}."
    )
    print(f"{status.overridden} devices were taken as overridden. {status.sent:,} messages were sent.")


if __name__ == "__main__":
    main()
