import subprocess
import threading
import time
from datetime import timedelta

import pytest
from sqlalchemy import make_url

from tests.builders import START, add_bid, make_workspace
from tests.pipeline.workspaces import RUN_AT, add_snapshot, bid_at, drop, names_in, rows, small_workspace
from vbflex.pipeline.bidding.explanation import PrunedError, explain_bid
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.operations.housekeeping import prune
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import Audit, Bid, Blob, Snapshot
from vbflex.times import PERIOD

DAY = timedelta(days=1)


def test_pruning_keeps_every_record_and_what_a_submitted_bid_was_computed_from(database_url, tmp_path):
    workspace = small_workspace(tmp_path)
    sent = bid_at(workspace, RUN_AT)
    bid = submit(workspace, stopped_at(RUN_AT), EVERYTHING)[0]
    add_snapshot(workspace, RUN_AT + DAY, devices=90)
    unsent = bid_at(workspace, RUN_AT + DAY)
    add_snapshot(workspace, RUN_AT + 2 * DAY, devices=80)
    newest = add_snapshot(workspace, RUN_AT + 3 * DAY, devices=70)
    records = rows(workspace, Bid), rows(workspace, Audit)

    assert [prune(workspace, RUN_AT + days * DAY) for days in (8, 30, 30)] == [0, 2, 0]
    assert {snapshot.id for snapshot in rows(workspace, Snapshot)} == {sent.snapshot_id, newest.id}
    assert len(rows(workspace, Blob)) == 5  # two for each snapshot, and the inputs of one run
    assert (rows(workspace, Bid), rows(workspace, Audit)) == records
    assert explain_bid(workspace, bid.id).guaranteed_kw == bid.guaranteed_kw > 0
    with pytest.raises(PrunedError):
        explain_bid(workspace, next(bid.id for bid in records[0] if bid.run_id == unsent.id))


def test_imported_files_go_a_week_after_their_import_and_rejected_ones_stay(tmp_path, monkeypatch):
    workspace, started_s = small_workspace(tmp_path), time.time()
    for folder in ("done", "rejected"):
        drop(workspace, "a.csv", b"", age_s=1e8).rename(workspace.folder(f"inbox/{folder}") / "a.csv")
    for days, left in ((6, ["a.csv"]), (8, [])):
        monkeypatch.setattr(time, "time", lambda days=days: started_s + days * 86400)
        prune(workspace, RUN_AT)
        assert (names_in(workspace, "inbox/done"), names_in(workspace, "inbox/rejected")) == (left, ["a.csv"])


def test_a_backup_taken_while_bids_are_written_restores_to_a_consistent_state(database_url, tmp_path, cli):
    workspace, written, stop = make_workspace(tmp_path / "live"), [], threading.Event()
    written.append(add_bid(workspace))

    def keep_writing():
        while not stop.is_set():
            written.append(add_bid(workspace, start=START + len(written) * PERIOD))

    writer = threading.Thread(target=keep_writing)
    writer.start()
    done = cli("backup", tmp_path / "copy", "--workspace", workspace.root)
    stop.set()
    writer.join()
    assert done.returncode == 0, done.stderr
    add_bid(workspace, start=START - PERIOD)
    if database_url:
        address = make_url(database_url).set(drivername="postgresql").render_as_string(hide_password=False)
        restore = ["pg_restore", "--clean", "--if-exists", "--no-owner", "--single-transaction"]
        subprocess.run([*restore, "--dbname", address, tmp_path / "copy/vbflex.dump"], check=True)

    restored = Workspace(tmp_path / "copy")
    ids = [bid.id for bid in rows(restored, Bid)]
    assert (
        ids == [row.bid_id for row in rows(restored, Audit)] == [bid.id for bid in written[: len(ids)]] != []
    )
    assert add_bid(restored).revision == 2


def test_a_backup_never_replaces_anything(tmp_path, cli):
    workspace = make_workspace(tmp_path / "live")
    assert cli("backup", "--workspace", workspace.root).returncode == 0
    (first,) = (workspace.root / "backups").iterdir()
    assert sorted(path.name for path in first.iterdir()) == ["vbflex.db", "vbflex.toml"]
    again = cli("backup", first, "--workspace", workspace.root)
    assert (again.returncode, "already exists" in again.stderr) == (2, True)
