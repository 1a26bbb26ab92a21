"""The workspaces that earlier versions left, in tests/fixtures."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from sqlmodel import SQLModel

from tests.fixtures.make_workspace import END, NAME, PASSWORD
from tests.pipeline.workspaces import rows
from vbflex.pipeline.bidding.explanation import explain_bid
from vbflex.pipeline.workspace.accounts import log_in
from vbflex.pipeline.workspace.folder import DATABASE_FILE, Workspace
from vbflex.store.arrays import load_fleet
from vbflex.store.schema import known_formats
from vbflex.store.tables import Bid, Snapshot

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
