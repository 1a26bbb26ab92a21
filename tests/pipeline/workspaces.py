"""Workspaces of 100 synthetic water heaters, which bid quickly because trials are few and the minimum is low."""

import os
import time
from dataclasses import replace
from datetime import UTC, datetime

from sqlmodel import select

from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.writing import fleet_csv
from vbflex.markets.calendar import next_gates
from vbflex.pipeline.bidding.runs import run_bidding
from vbflex.pipeline.intake.imports import import_snapshot
from vbflex.pipeline.workspace.alerts import open_alerts
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.tables import Upload

RUN_AT = datetime(2026, 7, 19, 10, 20, tzinfo=UTC)  # the mFRR run for 11:00, whose gate is at 10:35
SITE = '{ name = "madrid", latitude = 40.417, longitude = -3.704, weather = "synthetic" }'
DEFAULTS = {
    "sites": f"[{SITE}]",
    "prediction": "{ risk = 0.1, confidence = 0.9, tolerance_kw = 5 }",
    "markets.afrr.enabled": "false",
    "markets.mfrr.approval": '"auto"',
    "markets.mfrr.up_eur_mwh": "110",
    "markets.mfrr.down_eur_mwh": "25",
    "markets.mfrr.rules.minimum_mw": "0.005",
    "markets.mfrr.rules.step_mw": "0.005",
}


def small_workspace(root, settings=None, measured_at=RUN_AT):
    """mFRR alone, unless `settings`, from dotted keys to TOML values, say otherwise. None removes a key."""
    root.mkdir(parents=True, exist_ok=True)
    lines = [f"{key} = {value}\n" for key, value in (DEFAULTS | (settings or {})).items() if value]
    (root / SETTINGS_FILE).write_text("".join(lines), encoding="utf-8")
    workspace = Workspace(root)
    if measured_at:
        add_snapshot(workspace, measured_at)
    return workspace


def snapshot_csv(measured_at=None, devices=100):
    return fleet_csv(replace(generate_fleet(0, devices, 0, spread=0.2), measured_at=measured_at))


def add_snapshot(workspace, at, devices=100):
    return import_snapshot(workspace, Upload("fleet.csv", snapshot_csv(at, devices)), stopped_at(at))


def bid_at(workspace, now):
    """Run for the next mFRR gate."""
    return run_bidding(workspace, next_gates({"mfrr": workspace.rules["mfrr"]}, now)[0], stopped_at(now))


def drop(workspace, name, content, age_s=120):
    """Put a file in the inbox that was last written `age_s` ago."""
    path = workspace.folder("inbox") / name
    path.write_bytes(content)
    os.utime(path, (time.time() - age_s,) * 2)
    return path


def rows(workspace, table):
    with workspace.database.reading() as session:
        return session.exec(select(table).order_by(*table.__table__.primary_key)).all()


def alert_kinds(workspace):
    with workspace.database.reading() as session:
        return [alert.kind for alert in open_alerts(session)]


def names_in(workspace, folder):
    return sorted(path.name for path in workspace.folder(folder).iterdir() if path.is_file())
