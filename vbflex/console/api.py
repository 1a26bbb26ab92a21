"""The HTTP API, version 1."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Annotated, Any, Literal, TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.security import HTTPBearer
from sqlmodel import col, or_, select
from starlette.datastructures import UploadFile

from vbflex.console import schemas
from vbflex.console.actions import cautions
from vbflex.console.bids import Format, download
from vbflex.console.state import Day, Name, Visit, Visiting
from vbflex.console.uploads import file_name
from vbflex.errors import InputError
from vbflex.markets.terms import Direction, Status
from vbflex.pipeline.bidding.recheck import offer_again
from vbflex.pipeline.book import review
from vbflex.pipeline.book.export import export_bids, export_ledger
from vbflex.pipeline.book.records import (
    alert_record,
    bid_details,
    bid_record,
    delivery_record,
    ledger_record,
    programme_record,
)
from vbflex.pipeline.book.response import metered_minutes
from vbflex.pipeline.book.results import ResultsReport, import_results
from vbflex.pipeline.delivery.metered import import_and_settle
from vbflex.pipeline.intake.imports import Imported, import_observations, import_snapshot
from vbflex.pipeline.operations.activations import live_activations, live_record
from vbflex.pipeline.operations.dispatching import dispatcher_status, resume_fleet, stop_fleet
from vbflex.pipeline.workspace.alerts import acknowledge, alert_history
from vbflex.store.bids import find_bid, select_bids
from vbflex.store.deliveries import select_deliveries, select_ledger, stored_minutes
from vbflex.store.overview import bids_after
from vbflex.store.programme import nominations_of_day
from vbflex.store.tables import Bid, Delivery, LedgerEntry
from vbflex.tables import Upload

health = APIRouter()
# The guard checks the token. This only puts it in the description.
_BEARER = HTTPBearer(auto_error=False, description="From `vbflex users token create NAME`.")
router = APIRouter(
    prefix="/api/v1",
    dependencies=[Depends(_BEARER)],
    responses={"4XX": {"model": schemas.Failure, "description": "Refused. Nothing was changed."}},
    generate_unique_id_function=lambda route: route.name,
)

Limit = Annotated[int, Query(ge=1, le=1000)]
From = Annotated[Day | None, Query(alias="from")]
To = Annotated[Day | None, Query(alias="to")]
Stored = TypeVar("Stored")

_BYTES = {"type": "string", "format": "binary"}
_FILE_RESPONSE: dict[int | str, dict[str, Any]] = {200: {"content": {"*/*": {"schema": _BYTES}}}}
_FILE_BODY: dict[str, Any] = {
    "requestBody": {
        "required": True,
        "content": {
            "application/octet-stream": {"schema": _BYTES},
            "multipart/form-data": {"schema": {"type": "object", "properties": {"file": _BYTES}}},
        },
    }
}


@health.get("/healthz", operation_id="health")
def check_alive(visit: Visiting) -> dict[str, str]:
    """Whether the console runs and can read its database. It needs no token."""
    with visit.workspace.database.reading() as session:
        session.exec(select(Bid.id).limit(1)).first()
    return {"status": "ok"}


@router.post("/snapshots", openapi_extra=_FILE_BODY, response_model=schemas.Snapshot)
async def post_snapshot(request: Request, visit: Visiting) -> object:
    """Store a fleet snapshot, in any format that `vbflex fleet import` reads."""
    return await _imported(
        request, visit, lambda file: import_snapshot(visit.workspace, file, visit.console.now)
    )


@router.post("/observations", openapi_extra=_FILE_BODY)
async def post_observations(request: Request, visit: Visiting) -> Imported:
    """Store measured outdoor temperatures."""
    return await _imported(request, visit, lambda file: import_observations(visit.workspace, file, visit.now))


@router.post("/results", openapi_extra=_FILE_BODY)
async def post_results(request: Request, visit: Visiting) -> ResultsReport:
    """Record awards, activations and refusals. Ids that were never bid here come back in `unknown`."""
    return await _imported(
        request,
        visit,
        lambda file: import_results(visit.workspace, file, visit.console.now, visit.actor),
        visit.console.answering,
    )


@router.post("/meters", openapi_extra=_FILE_BODY)
async def post_meters(request: Request, visit: Visiting) -> Imported:
    """Store the fleet's metered consumption, and judge and settle its deliveries on that."""
    return await _imported(request, visit, lambda file: import_and_settle(visit.workspace, file, visit.now))


@router.get("/dispatcher", response_model=schemas.Dispatcher)
def show_dispatcher(visit: Visiting) -> object:
    """What the dispatcher is doing, as of its last report."""
    with visit.workspace.database.reading() as session:
        status = dispatcher_status(session, visit.workspace, visit.now)
    return status.model_dump() | {"problems": list(status.problems().values())}


@router.post("/dispatcher/stop", response_model=schemas.Dispatcher)
def stop_dispatcher(visit: Visiting, asked: schemas.Reason | None = None) -> object:
    """Give every device back to its thermostat, and command none until it is resumed."""
    stop_fleet(visit.workspace, visit.act(asked.reason if asked else ""))
    return show_dispatcher(visit)


@router.post("/dispatcher/resume", response_model=schemas.Dispatcher)
def resume_dispatcher(visit: Visiting) -> object:
    """End a stop."""
    resume_fleet(visit.workspace, visit.act(""))
    return show_dispatcher(visit)


@router.get("/bids", response_model=schemas.BidPage)
def list_bids(
    visit: Visiting,
    day: Day | None = None,
    market: Name | None = None,
    direction: Direction | None = None,
    status: Status | None = None,
    after: Name | None = None,
    limit: Limit = 100,
) -> object:
    """Every revision, in the order of period and id. `day` is the day of delivery in Madrid."""
    if market and market not in type(visit.workspace.settings.markets).model_fields:
        raise InputError(f"There is no market {market!r}. Choose from {', '.join(visit.workspace.rules)}.")
    query = select_bids(day, market, direction, [status] if status else ())
    with visit.workspace.database.reading() as session:
        bids = bids_after(session, query, after, limit + 1)
    return _page([bid_record(bid) for bid in bids], limit, "id")


@router.get("/bids/{name}", response_model=schemas.BidDetails)
def read_bid(visit: Visiting, name: str) -> object:
    """A bid by its id, or its latest revision by its key, with what it was computed from and its history."""
    with visit.workspace.database.reading() as session:
        bid = find_bid(session, name)
        return bid_details(session, bid) | {"live": live_record(session, visit.workspace, bid, visit.now)}


@router.post("/decisions", response_model=schemas.ChangedBids)
def decide_bids(visit: Visiting, asked: schemas.Decision) -> object:
    """Approve or reject bids: all of them, or none."""
    seen = {bid.id: bid.version for bid in asked.bids}
    return _changed(
        visit, review.decide(visit.workspace, seen, Status(asked.decision), visit.act(asked.reason))
    )


@router.post("/bids/{name}/edit", response_model=schemas.ChangedBids)
def edit_bid(visit: Visiting, name: str, asked: schemas.Edit) -> object:
    """Change the price or the divisibility, or lower the volume. The answer holds the new revision."""
    terms = asked.model_dump(include={"price", "volume_mw", "divisible"})
    return _changed(
        visit, [review.edit(visit.workspace, name, asked.version, visit.act(asked.reason), **terms)]
    )


@router.post("/bids/{name}/send", response_model=schemas.ChangedBids)
def send_bid(visit: Visiting, name: str, asked: schemas.Action | None = None) -> object:
    """Approve a bid and put it in the outbox now."""
    asked = asked or schemas.Action()
    return _changed(visit, [review.send_now(visit.workspace, name, asked.version, visit.act(asked.reason))])


@router.post("/bids/{name}/withdraw", response_model=schemas.ChangedBids)
def withdraw_bid(visit: Visiting, name: str, asked: schemas.Action | None = None) -> object:
    """Cancel a submitted bid."""
    asked = asked or schemas.Action()
    return _changed(visit, [review.withdraw(visit.workspace, name, asked.version, visit.act(asked.reason))])


@router.post("/bids/{name}/offer", response_model=schemas.ChangedBids)
async def offer_bid_again(visit: Visiting, name: str, asked: schemas.Edit | None = None) -> object:
    """Size a withdrawn bid again, up to `volume_mw` or what it last offered. The answer holds the new revision."""
    asked = asked or schemas.Edit()
    terms = review.Terms(asked.price, asked.volume_mw, asked.divisible)
    return await to_thread.run_sync(
        lambda: _changed(
            visit, [offer_again(visit.workspace, name, asked.version, visit.act(asked.reason), terms)]
        ),
        limiter=visit.console.sizing,
    )


@router.get("/activations", response_model=schemas.LiveActivations)
def list_live_activations(visit: Visiting) -> object:
    """The activations that are running now, with their response so far."""
    with visit.workspace.database.reading() as session:
        return {"items": [asdict(live) for live in live_activations(session, visit.workspace, visit.now)]}


@router.get("/alerts", response_model=schemas.AlertPage)
def list_alerts(
    visit: Visiting,
    open: bool = False,
    after: Annotated[int | None, Query(ge=1, lt=2**31)] = None,
    limit: Limit = 100,
) -> object:
    """The newest first. With `open`, only those that have not ended."""
    with visit.workspace.database.reading() as session:
        alerts = alert_history(session, after, limit + 1, only_open=open)
    return _page([alert_record(alert) for alert in alerts], limit, "id")


@router.post("/alerts/{number}/acknowledge", response_model=schemas.Alert)
def acknowledge_alert(visit: Visiting, number: int) -> object:
    """Record that you have seen it. One that tells of a past event ends with that."""
    return alert_record(acknowledge(visit.workspace, [number], visit.actor, visit.now)[0])


@router.get("/export", response_class=Response, responses=_FILE_RESPONSE)
def export_day(
    visit: Visiting,
    format: Format,
    day: Day,
    market: Name | None = None,
    direction: Direction | None = None,
    status: Status | None = None,
) -> Response:
    """A copy of a day's offers. It sends nothing. Several documents come as one zip archive."""
    scope: dict[str, Any] = {"market": market, "direction": direction, "statuses": [status] if status else ()}
    return download(export_bids(visit.workspace, format, visit.now, day=day, **scope))


@router.get("/deliveries", response_model=schemas.DeliveryPage)
def list_deliveries(
    visit: Visiting, day: Day | None = None, after: Name | None = None, limit: Limit = 100
) -> object:
    """Deliveries, metered or simulated, in the order of start and bid id."""
    query = select_deliveries(day).limit(limit + 1)
    with visit.workspace.database.reading() as session:
        if after:
            if (last := session.get(Delivery, after)) is None:
                raise InputError("`after` names no delivery. Pass the `next` of the page before.")
            later = or_(col(Delivery.start) > last.start, col(Delivery.bid_id) > last.bid_id)
            query = query.where(Delivery.start >= last.start, later)
        return _page([delivery_record(*row) for row in session.exec(query)], limit, "bid_id")


@router.get("/deliveries/{name}", response_model=schemas.DeliveryDetails)
def read_delivery(visit: Visiting, name: str) -> object:
    """One bid's delivery, with the whole fleet's minutes during it."""
    with visit.workspace.database.reading() as session:
        bid = find_bid(session, name)
        if (delivery := session.get(Delivery, bid.id)) is None:
            raise HTTPException(404, f"Bid {bid.id} has no delivery.")
        minutes = (metered_minutes if delivery.metered else stored_minutes)(
            session, delivery.start, delivery.end
        )
    return delivery_record(delivery, bid) | {"minutes": minutes}


@router.get("/programme", response_model=schemas.Programme)
def show_programme(visit: Visiting, day: Day | None = None) -> object:
    """The consumption that is nominated for each quarter-hour of a day, or else of the last two that have any."""
    with visit.workspace.database.reading() as session:
        periods = nominations_of_day(session, day)
    return {"items": [programme_record(revisions, visit.now) for revisions in periods.values()], "next": None}


@router.get("/ledger", response_model=schemas.LedgerPage)
def list_ledger(
    visit: Visiting, first: From = None, last: To = None, after: Name | None = None, limit: Limit = 100
) -> object:
    """The money, in the order of period and id. `from` and `to` are days in Madrid, both included."""
    query = select_ledger(first, last).limit(limit + 1)
    with visit.workspace.database.reading() as session:
        if after:
            if (seen := session.get(LedgerEntry, after)) is None:
                raise InputError("`after` names no entry. Pass the `next` of the page before.")
            later = or_(col(LedgerEntry.start) > seen.start, col(LedgerEntry.id) > seen.id)
            query = query.where(LedgerEntry.start >= seen.start, later)
        return _page([ledger_record(entry) for entry in session.exec(query)], limit, "id")


@router.get("/ledger/export", response_class=Response, responses=_FILE_RESPONSE)
def download_ledger(
    visit: Visiting, format: Literal["csv", "xlsx"], first: From = None, last: To = None
) -> Response:
    """The same entries as one file."""
    with visit.workspace.database.reading() as session:
        entries = session.exec(select_ledger(first, last)).all()
    return download({f"ledger.{format}": export_ledger(entries, format, visit.now)})


async def _imported(
    request: Request, visit: Visit, store: Callable[[Upload], Stored], queue: CapacityLimiter | None = None
) -> Stored:
    """The file is the body itself, or a form's field `file`."""
    if request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        async with request.form(max_files=1, max_fields=10) as form:
            if not isinstance(file := form.get("file"), UploadFile):
                raise InputError("The form has no file in the field `file`.")
            upload = Upload(file_name(file.filename), await file.read())
    else:
        upload = Upload("upload", await request.body())
    return await to_thread.run_sync(store, upload, limiter=queue or visit.console.importing)


def _page(records: list[dict[str, Any]], limit: int, identity: str) -> dict[str, Any]:
    return {"items": records[:limit], "next": records[limit - 1][identity] if records[limit:] else None}


def _changed(visit: Visit, bids: Sequence[Bid]) -> dict[str, Any]:
    warnings = [f"{bid.id}: {caution}" for bid, caution in cautions(visit, bids)]
    return {"bids": [bid_record(bid) for bid in bids], "warnings": warnings}
