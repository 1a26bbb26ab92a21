"""What a child writes, and the heartbeat, without a server."""

import os
import re

from tests.deployments.runs import eventually
from tests.pipeline.workspaces import small_workspace
from vbflex.deployments.processes import Child
from vbflex.deployments.pulse import beating
from vbflex.pipeline.operations.heartbeat import service_state

NOISY = """
import sys, warnings
print("An address", flush=True)
print("WARNING:  Invalid HTTP request received.", file=sys.stderr)
print("2026-07-19T18:00:00+02:00 INFO    run        Its own line.", file=sys.stderr)
warnings.warn("old")
raise ValueError("broken")
"""


def test_whatever_a_child_writes_has_a_time_a_level_and_a_source(tmp_path, capsys):
    (tmp_path / "noisy.py").write_text(NOISY)
    child = Child("console", ["noisy"], os.environ | {"PYTHONPATH": str(tmp_path)})
    child.start()
    eventually(lambda: not child.running)
    child.stop()
    out, errors = (
        [re.fullmatch(r"\S+\+0[12]:00 (\w+) +(\w+) +(.*)", line).groups() for line in text.splitlines()]
        for text in capsys.readouterr()
    )
    assert out == [("INFO", "console", "An address")]
    assert errors[:2] == [
        ("WARNING", "console", "Invalid HTTP request received."),
        ("INFO", "run", "Its own line."),
    ]
    assert [level for level, *_ in errors[2:5]] == ["WARNING", "WARNING", "ERROR"]
    assert errors[-1] == ("ERROR", "console", "ValueError: broken")


def test_the_heartbeat_outlives_a_broken_database_and_says_what_is_down_and_when_it_stops(tmp_path, caplog):
    workspace, down = small_workspace(tmp_path, measured_at=None), ["runner", "watch"]
    file = workspace.database.file

    def state():
        with workspace.database.reading() as session:
            return service_state(session, workspace)

    file.rename(aside := file.with_name("aside"))
    file.mkdir()
    with beating(lambda: workspace, down.copy):
        eventually(lambda: "The heartbeat cannot be stored" in caplog.text)
        file.rmdir()
        aside.rename(file)
        down.pop()
        eventually(lambda: (state().running, state().down) == (True, ["runner"]))
    eventually(lambda: not state().running)
