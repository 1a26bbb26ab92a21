import re
from datetime import UTC, datetime, timedelta

from sqlalchemy import event

from tests.pipeline.workspaces import small_workspace
from vbflex.pipeline.delivery.periods import deliver_measured
from vbflex.pipeline.operations.health import check_health
from vbflex.pipeline.operations.recovery import overdue_deadlines, record_missed_gates
from vbflex.pipeline.operations.timetable import play, steps_between
from vbflex.pipeline.workspace.alerts import notify

FIRST = datetime(2026, 7, 19, 8, tzinfo=UTC)
END = FIRST + timedelta(minutes=61)


def reads_history(step, statement, parameters):
    """A whole table, or an index from its oldest entry. The newest rows alone are fine, as are unanswered bids."""
    from_the_oldest = re.match(r"SCAN [a-z]", step) or ("<?" in step and ">?" not in step)
    newest_only = ("INDEX" in step or ".id DESC" in statement) and (
        "LIMIT" in statement or "max(" in statement
    )
    unanswered = "status IN (?) " in statement and parameters[0] == "submitted"
    return from_the_oldest and not (newest_only or unanswered)


def test_no_step_of_a_quarter_hour_reads_more_as_history_grows(tmp_path):
    workspace = small_workspace(tmp_path, {"simulation": '{ enabled = true, activation = "all" }'}, FIRST)
    scans, seen = set(), set()

    @event.listens_for(workspace.database.engine, "before_cursor_execute")
    def explain(_connection, cursor, statement, parameters, _context, many):
        if statement.startswith(("SELECT", "UPDATE", "DELETE")) and not many and statement not in seen:
            seen.add(statement)
            for *_, step in cursor.execute(f"EXPLAIN QUERY PLAN {statement}", parameters).fetchall():
                if reads_history(step, statement, parameters):
                    scans.add(f"{step}: {statement.partition('FROM')[2]}")

    for step in steps_between(workspace, FIRST, END):
        play(workspace, step)
    for look in (deliver_measured, record_missed_gates, overdue_deadlines, check_health, notify):
        look(workspace, END)
    assert scans == set()
    assert len(seen) > 40
