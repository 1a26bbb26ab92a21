"""The workspaces that earlier versions left, in tests/fixtures."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from sqlmodel import SQLModel

from tests.fixtures.make_workspace import END, NAME, PASSWORD
from tests.pipeline.workspaces import rows
from vbflex.pipeline.bidding.explanation import explain_bid
from vbflex.pipeline.book.position import entry_of, load_entries
from vbflex.pipeline.workspace.accounts import log_in
from vbflex.pipeline.workspace.folder import DATABASE_FILE, Workspace
from vbflex.store.arrays import load_fleet
from vbflex.store.schema import known_formats
from vbflex.store.tables import Bid, Delivery, LedgerEntry, Snapshot
from vbflex.store.telemetry import load_telemetry
from vbflex.times import MINUTE

KEPT = sorted((Path(__file__).parents[1] / "fixtures").glob("format-*"))


@pytest.fixture(params=KEPT, ids=lambda folder: folder.name)
def copy(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "workspace")


def test_the_current_format_has_its_workspace():
    assert KEPT[-1].name == f"format-{known_formats()[-1]}"


def test_every_row_of_every_table_is_read(copy):
    with closing(sqlite3.connect(copy / DATABASE_FILE)) as raw:
        names = raw.execute(
            "SELECT name FROM sqlite_master WHERE type = 'table' AND name != 'alembic_version'"
        )
        counts = {
            name: raw.execute(f"SELECT count(*) FROM {name}").fetchone()[0] for (name,) in names.fetchall()
        }
    workspace, models = Workspace(copy), {model.__tablename__: model for model in SQLModel.__subclasses__()}
    assert {name: len(rows(workspace, models[name])) for name in counts} == counts
    assert min(counts.values()) > 0
    with workspace.database.reading() as session:
        assert {len(load_fleet(session, snapshot)) for snapshot in rows(workspace, Snapshot)} == {100}
    assert log_in(workspace.database, NAME, PASSWORD, END)


def test_a_submitted_bid_is_computed_again_to_the_same_figure(copy):
    workspace = Workspace(copy)
    bid = [bid for bid in rows(workspace, Bid) if bid.submitted_at][-1]
    assert explain_bid(workspace, bid.id).guaranteed_kw == bid.guaranteed_kw > 0


def test_a_bid_of_an_earlier_method_says_so_when_it_is_computed_again(cli, tmp_path):
    workspace = Workspace(shutil.copytree(KEPT[0], tmp_path / "workspace"))
    bid = [bid for bid in rows(workspace, Bid) if bid.submitted_at][-1]
    shown = cli("bids", "show", bid.id, "--recompute", "--workspace", workspace.root).stdout
    assert "The method has changed since this bid was made: no guarantee may exceed the energy" in shown


def test_the_position_is_what_the_statuses_of_a_kept_workspace_said(copy):
    with closing(sqlite3.connect(copy / DATABASE_FILE)) as raw:
        sent = raw.execute(
            "SELECT id FROM bid WHERE status IN ('submitted', 'awarded', 'not_awarded')"
        ).fetchall()
    with Workspace(copy).database.reading() as session:
        held = [(bid.id,) for entry in load_entries(session).values() if (bid := entry.held())]
    assert sorted(held) == sorted(sent) != []


def test_the_refusals_in_a_released_audit_trail_become_those_of_its_messages(tmp_path):
    """One bid is sent, cancelled in vain, and replaced in vain, in the rows that format 0002 wrote for that."""
    root, at = shutil.copytree(KEPT[0], tmp_path / "workspace"), "2026-07-19 09:30:00.000000"
    with closing(sqlite3.connect(root / DATABASE_FILE)) as raw, raw:
        first, key = raw.execute("SELECT id, key FROM bid WHERE status = 'awarded'").fetchone()
        raw.execute("UPDATE bid SET status = 'submitted' WHERE id = ?", [first])
        raw.execute("DELETE FROM audit WHERE bid_id = ? AND new_status = 'awarded'", [first])
        second = f"{key}-r2"
        raw.execute("CREATE TEMP TABLE copied AS SELECT * FROM bid WHERE id = ?", [first])
        raw.execute("UPDATE copied SET id = ?, revision = 2, status = 'refused'", [second])
        raw.execute("INSERT INTO bid SELECT * FROM copied")
        for name, before in (("a", {first: "submitted"}), ("b", {second: "proposed", first: "submitted"})):
            raw.execute(
                "INSERT INTO dispatch (id, created_at, gate, previous_statuses) VALUES (?, ?, ?, ?)",
                [f"20260719T093000Z-{name}", at, at, json.dumps(before)],
            )
        trail = [
            (first, "submitted", "withdrawn", ""),
            (first, "withdrawn", "submitted", "its cancellation was refused: Too late"),
            (second, "proposed", "submitted", ""),
            (first, "submitted", "superseded", ""),
            (second, "submitted", "refused", "Too dear"),
            (first, "superseded", "submitted", ""),
        ]
        columns = "bid_id, old_status, new_status, reason, at, actor"
        raw.executemany(f"INSERT INTO audit ({columns}) VALUES (?, ?, ?, ?, '{at}', 'test')", trail)
    with Workspace(root).database.reading() as session:
        entry = entry_of(session, key)
    assert [(m.bid_id, m.cancels, m.refusal) for m in entry.messages] == [
        (first, False, None),
        (first, True, "Too late"),
        (second, False, "Too dear"),
    ]
    assert entry.held().id == first


def test_the_deliveries_and_the_ledger_of_a_released_workspace_say_that_they_were_simulated(tmp_path):
    workspace = Workspace(shutil.copytree(KEPT[0], tmp_path / "workspace"))
    assert {(done.metered, done.gap_min, done.simulated) for done in rows(workspace, Delivery)} == {
        (False, 0, None)
    }
    assert {(entry.kind, entry.basis) for entry in rows(workspace, LedgerEntry)} == {
        ("energy", None),
        ("imbalance", "simulated"),
    }


def test_kept_telemetry_is_read(tmp_path):
    with Workspace(shutil.copytree(KEPT[1], tmp_path / "workspace")).database.reading() as session:
        [minute] = load_telemetry(session, END, END + MINUTE)
    assert (minute.ids, minute.power_kw.tolist(), minute.commanded.tolist()) == (
        ["a", "b"],
        [1.5, 0],
        [True, False],
    )
    assert minute.temperature_c == pytest.approx([54.5, float("nan")], nan_ok=True)
