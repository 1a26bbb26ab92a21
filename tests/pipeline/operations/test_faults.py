"""Killed processes, races and a full disk."""

import os
import resource
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.pipeline.workspaces import RUN_AT, bid_at, drop, names_in, rows, small_workspace, snapshot_csv
from vbflex.errors import VbflexError
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.intake.inbox import take_in
from vbflex.pipeline.operations.housekeeping import back_up
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.store.tables import Audit, Bid, BiddingRun, Dispatch, Snapshot

PAGE = 4096


@pytest.mark.long
def test_kills_and_races_leave_what_an_undisturbed_run_leaves():
    """The benchmark forks, which is safe only in a process of its own."""
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.crashes", "7"],
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    results = [line.split() for line in done.stdout.splitlines()[2:] if line]
    assert len(results) == 1 + bool(os.environ.get("VBFLEX_TEST_POSTGRES_URL"))
    for _, *counts, differences in results:
        assert (min(map(int, counts)) > 0, differences) == (True, "0")


@pytest.fixture
def room(tmp_path):
    """Leaves only so many bytes free in `tmp_path`: on a small disk if one can be mounted, or else for each file."""
    mount = ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", tmp_path]
    mounted = os.geteuid() == 0 and subprocess.run(mount, capture_output=True).returncode == 0

    @contextmanager
    def leave(free_bytes):
        limits, disk = resource.getrlimit(resource.RLIMIT_FSIZE), os.statvfs(tmp_path)
        if mounted:
            (tmp_path / "filler").write_bytes(bytes(disk.f_bavail * disk.f_frsize - free_bytes))
        else:
            resource.setrlimit(resource.RLIMIT_FSIZE, (free_bytes, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            (tmp_path / "filler").unlink(missing_ok=True)

    yield leave
    if mounted:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_a_full_disk_gives_a_clear_error_and_leaves_nothing_half_written(tmp_path, room):
    workspace = small_workspace(tmp_path / "live", {"outbox.formats": '["csv", "xlsx"]'}, measured_at=None)
    drop(workspace, "fleet.csv", snapshot_csv(RUN_AT))

    def state():
        tables = [rows(workspace, table) for table in (Snapshot, BiddingRun, Bid, Audit, Dispatch)]
        return tables, names_in(workspace, "outbox"), sorted(tmp_path.iterdir())

    def with_ever_more_room(step, may_finish_early=False):
        before, messages = state(), []
        for pages in range(0, 400, 3):
            try:
                with room(pages * PAGE):
                    step()
                break
            except VbflexError as error:
                messages.append(str(error))
                assert may_finish_early or state() == before
        assert state() != before
        assert messages
        assert all(any(words in text for words in ("full", "No space", "too large")) for text in messages), (
            messages
        )

    with_ever_more_room(lambda: take_in(workspace, stopped_at(RUN_AT)), may_finish_early=True)
    with_ever_more_room(lambda: bid_at(workspace, RUN_AT))
    with_ever_more_room(lambda: submit(workspace, stopped_at(RUN_AT), EVERYTHING))
    with_ever_more_room(lambda: back_up(workspace, tmp_path / "copy"))
    assert (len(rows(workspace, Snapshot)), names_in(workspace, "inbox")) == (1, [])
    assert {bid.status for bid in rows(workspace, Bid) if bid.volume_mw} == {"submitted"}
    assert [Path(name).suffix for name in names_in(workspace, "outbox")] == [".csv", ".xlsx"]
