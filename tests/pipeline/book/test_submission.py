import csv
import json
from pathlib import Path

import pytest

from tests.builders import NOW, START, add_bid, make_workspace, stored
from tests.pipeline.workspaces import alert_kinds, names_in
from vbflex.markets.terms import Direction
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.times import MINUTE, PERIOD

GATE = START - 25 * MINUTE


def sent_ids(workspace):
    files = [workspace.folder("outbox") / name for name in names_in(workspace, "outbox")]
    return [row["bid_id"] for file in files for row in csv.DictReader(file.read_text().splitlines())]


@pytest.mark.parametrize(
    ("approval", "statuses"),
    [("auto", ["submitted", "rejected", "submitted"]), ("manual", ["submitted", "rejected", "expired"])],
)
def test_auto_sends_unless_rejected_and_manual_only_if_approved(
    database_url, tmp_path, cli, approval, statuses
):
    (tmp_path / SETTINGS_FILE).write_text(f'markets.mfrr.approval = "{approval}"')
    workspace = Workspace(tmp_path)
    bids = [add_bid(workspace, start=START + k * PERIOD) for k in range(3)]
    for command, bid in zip(("approve", "reject"), bids, strict=False):
        assert cli("bids", command, bid.id, "--now", NOW.isoformat(), "--workspace", tmp_path).returncode == 0
    submit(workspace, stopped_at(NOW), EVERYTHING)
    submit(workspace, stopped_at(START + PERIOD), EVERYTHING)
    assert [
        bid["status"] for bid in json.loads(cli("bids", "list", "--json", "--workspace", tmp_path).stdout)
    ] == statuses
    assert sent_ids(workspace) == [
        b.id for b, status in zip(bids, statuses, strict=True) if status == "submitted"
    ]
    assert alert_kinds(workspace) == []


def test_a_scheduled_step_sends_only_what_is_due(tmp_path):
    workspace = make_workspace(tmp_path)
    due, _ = add_bid(workspace), add_bid(workspace, start=START + PERIOD)
    first_due = add_bid(workspace, start=START + 2 * PERIOD, first_due=GATE)
    submit(workspace, stopped_at(GATE - 2 * MINUTE))
    assert sent_ids(workspace) == [due.id, first_due.id]


def test_nothing_leaves_at_its_gate_and_that_is_an_alert(tmp_path):
    bid = add_bid(workspace := make_workspace(tmp_path))
    assert submit(workspace, stopped_at(GATE), EVERYTHING) == []
    assert (stored(workspace, bid).status, sent_ids(workspace)) == ("expired", [])
    assert alert_kinds(workspace) == ["missed_gate"]


def test_a_bid_that_breaks_a_rule_does_not_hold_back_the_others(tmp_path):
    workspace = make_workspace(tmp_path)
    add_bid(workspace, volume_mw=2.5)
    good = add_bid(workspace, direction=Direction.DOWN)
    submit(workspace, stopped_at(NOW), EVERYTHING)
    assert (sent_ids(workspace), alert_kinds(workspace)) == ([good.id], ["invalid_bid"])


@pytest.mark.parametrize(
    ("back_at", "status", "files"), [(GATE - MINUTE, "submitted", 1), (GATE, "expired", 0)]
)
def test_a_recorded_submission_whose_file_never_left_is_finished_before_the_gate_and_undone_after(
    database_url, tmp_path, monkeypatch, back_at, status, files
):
    bid, rename = add_bid(workspace := make_workspace(tmp_path)), Path.replace

    def stop_at_release(path, target):
        if path.suffix == ".staged":
            raise KeyboardInterrupt
        return rename(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", stop_at_release)
        submit(workspace, stopped_at(GATE - 2 * MINUTE), EVERYTHING)
    submit(workspace, stopped_at(back_at), EVERYTHING)
    assert (stored(workspace, bid).status, sent_ids(workspace)) == (status, [bid.id] * files)
    assert alert_kinds(workspace) == ["missed_gate"] * (1 - files)
