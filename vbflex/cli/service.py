"""`vbflex run`, `serve`, `status` and `backup`: operating a workspace."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vbflex.cli.options import NowOption, WorkspaceOption, current_time, open_workspace
from vbflex.cli.output import JsonFlag, note, print_json, print_table, progress
from vbflex.errors import InputError
from vbflex.times import local_text

if TYPE_CHECKING:
    from vbflex.pipeline.workspace.folder import Workspace
    from vbflex.store.tables import Bid, BiddingRun


class FlowName(StrEnum):
    DAY_AHEAD = "day-ahead"
    INTRADAY = "intraday"
    SUBMIT = "submit"
    DELIVERY = "delivery"


def run(
    flow: Annotated[FlowName, typer.Argument(metavar="day-ahead|intraday|submit|delivery")],
    now: NowOption = None,
    workspace: WorkspaceOption = None,
    json: JsonFlag = False,
) -> None:
    """Run one flow, once. `submit` sends every bid that may be sent, due or not."""
    from vbflex.deployments.server import prefect_api
    from vbflex.pipeline.workspace.alerts import open_alerts

    opened = open_workspace(workspace)
    at = current_time(now, opened)
    _check_before_starting(opened, flow, at)
    with ExitStack() as server:
        with progress("Starting Prefect"):
            server.enter_context(prefect_api(opened))
        with progress(f"Running {flow}"):
            show = _run_flow(opened, flow, at, at if now else None)
        show(json)
        with progress("Stopping Prefect"):
            server.close()
    with opened.database.reading() as session:
        for alert in open_alerts(session):
            note(f"Alert: {alert.message}")


def _run_flow(
    workspace: "Workspace", flow: FlowName, at: datetime, fixed: datetime | None
) -> Callable[[bool], None]:
    """Returns what prints its result, as JSON or not."""
    from vbflex.flows.bidding import bid_day_ahead, bid_intraday, submit_bids
    from vbflex.flows.delivery import follow_delivery

    folder = str(workspace.root)
    if flow is FlowName.DELIVERY:
        bid_ids = {delivery.bid_id for delivery in follow_delivery(folder, fixed)}
        return lambda json: _show_deliveries(workspace, bid_ids, json)
    if flow is FlowName.SUBMIT:
        sent = submit_bids(folder, fixed, due_only=False)
        return lambda json: _show_bids(sent, json, "No bid was ready to be sent.")
    if flow is FlowName.INTRADAY:
        bids = _bids_of(workspace, bid_intraday(folder, now=fixed), at)
        return lambda json: _show_bids(bids, json, "No bids were made.")
    bids = _bids_of(workspace, bid_day_ahead(folder, now=fixed), at)
    if_none = "No bid reached the minimum." if bids else "No bids were made."
    return lambda json: _show_bids([bid for bid in bids if json or bid.volume_mw], json, if_none)


def _check_before_starting(workspace: "Workspace", flow: FlowName, at: datetime) -> None:
    """What is bound to fail says so now, and not after a server has started."""
    from vbflex.pipeline.operations.recovery import unset_prices
    from vbflex.pipeline.operations.timetable import daily_deadlines_at, intraday_deadlines_at

    deadlines = {
        FlowName.DAY_AHEAD: daily_deadlines_at(workspace, at),
        FlowName.INTRADAY: intraday_deadlines_at(workspace, at, on_schedule=False),
    }.get(flow, [])
    unset, wanted = unset_prices(workspace), [(deadline.market, deadline.product) for deadline in deadlines]
    if wanted and all(product in unset for product in wanted):
        raise InputError("\n".join(unset[product] for product in wanted))
    workspace.database  # noqa: B018 - opening it is the check


def _bids_of(workspace: "Workspace", runs: Sequence["BiddingRun"], asked_at: datetime) -> list["Bid"]:
    from sqlmodel import col

    from vbflex.store.bids import select_bids
    from vbflex.store.tables import Bid

    for line in dict.fromkeys(line for run in runs for line in run.notes):
        note(line)
    if earlier := [run.ran_at for run in runs if run.snapshot_id and run.ran_at < asked_at]:
        note(
            f"The bids made at {local_text(max(earlier))} were not sized again. New observations, prices and "
            "settings count from the next snapshot or gate."
        )
    with workspace.database.reading() as session:
        return list(session.exec(select_bids().where(col(Bid.run_id).in_([run.id for run in runs]))))


def _show_bids(bids: Sequence["Bid"], json: bool, if_none: str) -> None:
    from vbflex.pipeline.book.records import bid_record
    from vbflex.reports.listings import bid_table

    if json:
        print_json([bid_record(bid) for bid in bids])
    elif bids:
        table = bid_table(bids)
        print_table(table.headers, table.rows)
    else:
        print(if_none)


def _show_deliveries(workspace: "Workspace", bid_ids: set[str], json: bool) -> None:
    from sqlmodel import col

    from vbflex.cli.deliveries import print_deliveries
    from vbflex.store.deliveries import select_deliveries
    from vbflex.store.tables import Bid

    with workspace.database.reading() as session:
        print_deliveries(
            session.exec(select_deliveries().where(col(Bid.id).in_(bid_ids))).all(),
            json,
            "No activation has ended since the last run.",
        )


def serve(workspace: WorkspaceOption = None) -> None:
    """Run the schedules, the Prefect UI and the console until Ctrl-C or SIGTERM."""
    from vbflex.deployments.log import log_to_standard_error
    from vbflex.deployments.supervisor import serve as supervise

    log_to_standard_error()
    supervise(open_workspace(workspace))


def status(now: NowOption = None, workspace: WorkspaceOption = None, json: JsonFlag = False) -> None:
    """Show the next gates, the last runs and the age of each input. Exits with 1 if something is wrong."""
    from dataclasses import asdict

    from vbflex.pipeline.book.records import alert_record
    from vbflex.pipeline.operations.health import check_health
    from vbflex.pipeline.workspace.alerts import EVENTS

    opened = open_workspace(workspace)
    health = check_health(opened, current_time(now, opened))
    gates = [
        {
            "market": g.deadline.market,
            "product": g.deadline.product,
            "first_period": g.deadline.first_period,
            "daily": g.deadline.daily,
            "run_at": g.run_at,
            "due": g.deadline.at,
            "ran": g.ran,
            "has_bids": g.has_bids,
            "bids": dict(g.statuses),
        }
        for g in health.gates
    ]
    runs = [
        {
            "market": r.market,
            "product": r.product,
            "due": r.deadline,
            "ran_at": r.ran_at,
            "outcome": r.outcome,
        }
        for r in health.runs
    ]
    inputs = [asdict(entry) for entry in health.inputs]
    if json:
        print_json(
            {
                "healthy": not health.problems,
                "problems": health.problems,
                "alerts": [alert_record(alert) for alert in health.alerts],
                "gates": gates,
                "runs": runs,
                "inputs": inputs,
            }
        )
    else:
        for record, gate in zip(gates, health.gates, strict=True):
            del record["ran"], record["has_bids"]
            counts = (f"{count} {status.replace('_', ' ')}" for status, count in gate.statuses.items())
            record["bids"] = ", ".join(counts) or ("none to make" if gate.ran else "none yet")
        for title, records in (("Next gates", gates), ("Last runs", runs), ("Inputs", inputs)):
            print(title if records else f"{title}: none")
            if records:
                print_table(
                    [name.replace("_", " ") for name in records[0]],
                    [list(record.values()) for record in records],
                )
            print()
        for alert in health.alerts:
            if alert.kind in EVENTS:
                said = "" if alert.message in health.problems else f" {alert.message}"
                print(
                    f"Alert {alert.id}, {alert.kind}, ends with `vbflex alerts acknowledge {alert.id}`.{said}"
                )
        print("\n".join(f"Unhealthy: {problem}" for problem in health.problems) or "Healthy.")
    raise typer.Exit(1 if health.problems else 0)


def backup(
    folder: Annotated[
        Path | None,
        typer.Argument(metavar="[DIR]", help="A new folder. Default: backups/TIME in the workspace."),
    ] = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Take a consistent copy of the workspace, even while it runs."""
    from vbflex.pipeline.operations.housekeeping import back_up

    opened = open_workspace(workspace)
    destination = folder or opened.root / "backups" / f"{current_time(None, opened):%Y%m%dT%H%M%SZ}"
    with progress("Backing up"):
        back_up(opened, destination)
    print(f"Backed up to {destination}.")
