"""`vbflex alerts`: what has gone wrong, and who has seen it."""

from typing import Annotated

import typer

from vbflex.cli.options import NowOption, WorkspaceOption, current_time, open_workspace, operator_name
from vbflex.cli.output import JsonFlag, print_json, print_table

app = typer.Typer(help="Alerts, open and past.", no_args_is_help=True)

_HISTORY = 200


@app.command("list")
def list_alerts(
    past: Annotated[bool, typer.Option("--all", help=f"The last {_HISTORY}, ended or not.")] = False,
    workspace: WorkspaceOption = None,
    json: JsonFlag = False,
) -> None:
    """List the open alerts."""
    from vbflex.pipeline.book.records import alert_record
    from vbflex.pipeline.workspace.alerts import alert_history, open_alerts

    with open_workspace(workspace).database.reading() as session:
        alerts = alert_history(session, None, _HISTORY)[::-1] if past else open_alerts(session)
    if json:
        print_json([alert_record(alert) for alert in alerts])
    elif alerts:
        print_table(
            ("id", "raised", "ended", "acknowledged by", "kind", "message"),
            [(str(a.id), a.raised_at, a.cleared_at, a.acknowledged_by, a.kind, a.message) for a in alerts],
        )
    else:
        print("No alert has been raised." if past else "No alert is open.")


@app.command()
def acknowledge(
    ids: Annotated[list[int], typer.Argument(metavar="ID...", help="As `alerts list` shows them.")],
    now: NowOption = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Record that you have seen alerts. One that tells of a past event ends with that."""
    from vbflex.pipeline.workspace import alerts

    opened = open_workspace(workspace)
    for alert in alerts.acknowledge(opened, ids, operator_name(), current_time(now, opened)):
        print(
            f"Alert {alert.id} {'has ended' if alert.cleared_at else 'stays open until its cause has gone'}."
        )
