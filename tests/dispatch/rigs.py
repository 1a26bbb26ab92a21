"""Small synthetic fleets on a real Mosquitto."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from tests.builders import add_bid
from tests.pipeline.workspaces import small_workspace
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.writing import fleet_csv
from vbflex.markets.terms import Direction
from vbflex.pipeline.book.results import import_results
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.intake.imports import register_fleet
from vbflex.pipeline.operations.dispatching import dispatcher_status
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.tables import Upload
from vbflex.times import MINUTE

START = datetime(2026, 7, 19, 14, tzinfo=UTC)  # a hot afternoon
SWITCHED_ON = START - 7 * MINUTE
LEASE_S = 180


def heat_pumps(count=90, **columns):
    fleet = generate_fleet(0, 0, count, spread=0.2)
    return replace(fleet, devices=fleet.devices.assign(**columns))


def live_workspace(root, url, fleet=None, settings=None):
    own = {"dispatch.broker": f'"{url}"', "dispatch.dry_run": "false"}
    workspace = small_workspace(root, own | (settings or {}), measured_at=None)
    register_fleet(workspace, Upload("fleet.csv", fleet_csv(fleet or heat_pumps())), SWITCHED_ON)
    return workspace


def sent_bid(workspace, baseline_kw, volume_kw, direction=Direction.UP, start=START):
    bid = add_bid(
        workspace, start=start, direction=direction, volume_mw=volume_kw / 1000, baseline_kw=baseline_kw
    )
    submit(workspace, stopped_at(bid.gate - MINUTE), EVERYTHING)
    return bid


def activation_csv(bid):
    return f"bid_id,outcome\n{bid.id},activated\n".encode()


def activate(workspace, bid, now=START):
    import_results(workspace, Upload("results.csv", activation_csv(bid)), stopped_at(now), "test")
    return bid


def natural_kw(rig):
    """What the paper's heat pumps take on average: their loss over their efficiency."""
    devices, air_c = rig.fleet.appliances.devices, rig.fleet.appliances.air_c[1]
    return round(float(np.sum((air_c - devices.setpoint_c) / devices.resistance_c_per_kw / devices.cop)))


def drawn_kwh(rig):
    return float(rig.fleet.appliances.energy_kwh(slice(None), rig.now_s).sum())


def status_of(rig, workspace=None):
    workspace = workspace or rig.workspace
    with workspace.database.reading() as session:
        return dispatcher_status(session, workspace, rig.now)
