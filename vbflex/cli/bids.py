"""`vbflex bids`: review and export."""

from typing import Annotated, Any

import typer

from vbflex.cli.export import export
from vbflex.cli.options import (
    DayOption,
    NowOption,
    WorkspaceOption,
    clock_of,
    current_time,
    open_workspace,
    operator_name,
    parse_day,
)
from vbflex.cli.output import JsonFlag, note, print_json, print_table, progress
from vbflex.errors import InputError
from vbflex.markets.terms import Direction, Status

app = typer.Typer(help="Review and export bids.", no_args_is_help=True)

Ids = Annotated[list[str], typer.Argument(metavar="ID...", help="As `bids list` shows them.")]
Reason = Annotated[str, typer.Option(help="For the audit trail.")]


@app.command("list")
def list_bids(
    day: DayOption = None,
    market: Annotated[str | None, typer.Option(help="afrr, mfrr or rr.")] = None,
    direction: Annotated[Direction | None, typer.Option(help="Up means consuming less.")] = None,
    status: Annotated[
        list[Status] | None, typer.Option(metavar="STATUS", help="Such as proposed. May be repeated.")
    ] = None,
    workspace: WorkspaceOption = None,
    json: JsonFlag = False,
) -> None:
    """List bids, every revision of each."""
    from vbflex.pipeline.book.records import bid_record
    from vbflex.reports.listings import bid_table
    from vbflex.store.bids import select_bids

    opened = open_workspace(workspace)
    if market and market.lower() not in type(opened.settings.markets).model_fields:
        raise InputError(f"There is no market {market!r}. Choose from {', '.join(opened.rules)}.")
    with opened.database.reading() as session:
        bids = session.exec(
            select_bids(
                parse_day(day, "--day") if day else None, market and market.lower(), direction, status or ()
            )
        ).all()
    if json:
        print_json([bid_record(bid) for bid in bids])
    elif bids:
        table = bid_table(bids)
        print_table(table.headers, table.rows)
    else:
        print("No bids. `vbflex run intraday` or `vbflex serve` makes them.")


@app.command()
def show(
    bid_id: Annotated[str, typer.Argument(metavar="ID")],
    recompute: Annotated[
        bool, typer.Option("--recompute", help="Size it again from its stored inputs.")
    ] = False,
    now: NowOption = None,
    workspace: WorkspaceOption = None,
    json: JsonFlag = False,
) -> None:
    """Show a bid, what it was computed from, and its history."""
    from vbflex.pipeline.book.records import bid_details
    from vbflex.pipeline.operations.activations import live_record
    from vbflex.store.bids import find_bid

    opened = open_workspace(workspace)
    with opened.database.reading() as session:
        bid = find_bid(session, bid_id)
        details: dict[str, Any] = bid_details(session, bid) | {
            "live": live_record(session, opened, bid, current_time(now, opened))
        }
    if recompute:
        from vbflex.pipeline.bidding.explanation import explain_bid

        with progress("Sizing it again"):
            found = explain_bid(opened, bid.id)
        details |= {"recomputed_kw": found.guaranteed_kw, "method_change": found.method_change}
    if json:
        print_json(details)
        return
    size = f"{bid.volume_mw:g} MW" if bid.volume_mw else f"{bid.shortfall_kw:,.1f} kW short of the minimum"
    print(f"{bid.id}: {bid.direction}, {size} ({bid.direction.label.partition('(')[2]}, {bid.status}")
    if live := details["live"]:
        print(_live_words(live))
    assumed = ", ".join(f"{name} {value}" for name, value in details.pop("assumptions").items() if value)
    details["notes"] = " ".join(details["notes"])
    hidden = ("id", "key", "audit", "version", "direction", "status", "volume_mw", "activations", "live")
    facts = {
        name: _plain(value)
        for name, value in (details | {"assumptions": assumed}).items()
        if name not in hidden
    }
    print_table(("field", "value"), [(name, text) for name, text in facts.items() if text])
    print()
    print_table(
        ("when", "who", "bid", "became", "why"),
        [
            [row[name] for name in ("at", "actor", "bid_id", "new_status", "reason")]
            for row in details["audit"]
        ],
    )


def _live_words(live: dict[str, Any]) -> str:
    asked = (
        f"Activated now: {live['requested_kw']:,.0f} kW, for {live['seconds_left'] / 60:.0f} more minutes."
    )
    if live["basis"] is None:
        return f"{asked} Its response is not known yet."
    said = f"{asked} Response, {live['basis']}: {live['response_kw']:,.0f} of {live['requested_then_kw']:,.0f} kW."
    if live["energy_kwh"] is None:
        return said
    return f"{said} So far {live['energy_kwh']:,.1f} of {live['requested_kwh']:,.1f} kWh."


def _plain(value: object) -> str:
    from vbflex.reports.table import cell_text

    if isinstance(value, list):
        return ", ".join(map(_plain, value))
    return f"{value:,.2f}" if isinstance(value, float) else cell_text(value)


@app.command()
def approve(
    ids: Ids,
    reason: Reason = "",
    now: NowOption = None,
    workspace: WorkspaceOption = None,
    json: JsonFlag = False,
) -> None:
    """Let bids be sent."""
    _decide(ids, Status.APPROVED, reason, now, workspace, json)


@app.command()
def reject(
    ids: Ids,
    reason: Reason = "",
    now: NowOption = None,
    workspace: WorkspaceOption = None,
    json: JsonFlag = False,
) -> None:
    """Keep bids, and their later revisions, from being sent."""
    _decide(ids, Status.REJECTED, reason, now, workspace, json)


app.command()(export)


def _decide(
    ids: list[str], decision: Status, reason: str, now: str | None, workspace: WorkspaceOption, json: bool
) -> None:
    from vbflex.pipeline.book.records import bid_record
    from vbflex.pipeline.book.review import Act, decide, price_warning

    opened = open_workspace(workspace)
    bids = decide(opened, dict.fromkeys(ids), decision, Act(operator_name(), clock_of(now, opened), reason))
    if json:
        print_json([bid_record(bid) for bid in bids])
    for bid in bids:
        if not json:
            print(f"{bid.id} is {bid.status}.")
        if decision is Status.APPROVED and (warning := price_warning(bid)):
            note(f"Warning: {warning}")
