"""One bid's page: why it has its size, and what has happened to it."""

from functools import lru_cache
from typing import Annotated

from anyio import to_thread
from fastapi import APIRouter, Query, Request, Response

from vbflex.console.charts import supply_chart
from vbflex.console.fate import cost_of_taking_back, fate, leaves_when_saved
from vbflex.console.rendering import go_to, render
from vbflex.console.state import Visit, Visiting
from vbflex.console.typed_terms import TypedTerms, loss_words, signature
from vbflex.errors import InputError
from vbflex.markets.terms import Status
from vbflex.pipeline.bidding.explanation import Explanation, PrunedError, explain_bid
from vbflex.pipeline.book import review
from vbflex.pipeline.book.margins import expected_margins, loses_money
from vbflex.pipeline.book.position import BookEntry, entry_of
from vbflex.pipeline.book.records import bid_details
from vbflex.pipeline.book.wanted import can_offer_again
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import find_bid, latest_revision
from vbflex.store.overview import CHANGEABLE
from vbflex.store.tables import Bid, BiddingRun, Delivery, Snapshot

router = APIRouter()

Field = Annotated[str, Query(max_length=100)]


@router.get("/bids/{name}")
def bid_page(visit: Visiting, name: str) -> Response:
    workspace = visit.workspace
    with workspace.database.reading() as session:
        bid = find_bid(session, name)
        if name != bid.id:
            return go_to(f"/bids/{bid.id}")
        run, entry = session.get_one(BiddingRun, bid.run_id), entry_of(session, bid.key)
        limiting = [latest_revision(session, key) for key in bid.explanation.get("limited_by", [])]
        facts = {
            "details": bid_details(session, bid),
            "snapshot": session.get(Snapshot, run.snapshot_id) if run.snapshot_id else None,
            "delivery": session.get(Delivery, bid.id),
            "margin": expected_margins(session, workspace.settings.costs, [bid], visit.now)[bid.id],
            "fate": fate(session, visit, entry, bid),
        }
    is_open, is_latest = entry.is_open(visit.now), entry.latest.id == bid.id
    again = is_latest and can_offer_again(workspace, entry, visit.now)
    shown = review.as_last_offered(entry, visit.now) if again else bid
    return render(
        visit,
        "bid.html",
        address=f"/bids/{bid.id}",
        run=run,
        rules=workspace.rules.get(bid.market),
        revisions=entry.revisions,
        limiting=[other for other in limiting if other],
        run_url=workspace.flow_run_url(run.flow_run_id),
        is_open=is_open,
        editable=is_open
        and is_latest
        and (again or bid.status in review.EDITABLE)
        and bid.market in workspace.rules,
        **facts,
        **_buttons(visit, entry, bid, shown, shown),
    )


@router.get("/bids/{name}/buttons")
def buttons_panel(
    visit: Visiting,
    name: str,
    version: int | None = None,
    price: Field = "",
    volume_mw: Field = "",
    divisible: bool | None = None,
) -> Response:
    """Part of a page: the buttons for the terms that are being typed, so that only the server reads numbers."""
    with visit.workspace.database.reading() as session:
        bid = find_bid(session, name)
        entry = entry_of(session, bid.key)
    try:
        terms = TypedTerms(price, volume_mw, divisible).read()
        if can_offer_again(visit.workspace, entry, visit.now):
            draft = review.to_offer_again(visit.workspace, name, version, terms, visit.now)
            shown = review.as_last_offered(entry, visit.now)
        else:
            shown, [draft] = bid, review.with_terms(visit.workspace, {name: version}, terms, visit.now)
    except InputError as error:
        return render(visit, "bid_buttons.html", problem=str(error))
    return render(visit, "bid_buttons.html", **_buttons(visit, entry, bid, shown, draft))


def _buttons(visit: Visit, entry: BookEntry, bid: Bid, shown: Bid, draft: Bid) -> dict[str, object]:
    """`shown` has the terms that the form starts with."""
    changed, costs = signature(draft) != signature(shown), []
    if bid.status in CHANGEABLE and bid.status is not Status.REJECTED and entry.is_open(visit.now):
        with visit.workspace.database.reading() as session:
            costs = cost_of_taking_back(session, bid)
    return {
        "problem": None,
        "bid": bid,
        "draft": draft,
        "named": signature(draft),
        "changed": changed,
        "again": shown is not bid,
        "may_save": changed and not leaves_when_saved(visit, entry, draft),
        "loss": loss_words(visit, draft) if loses_money(draft) else None,
        "costs": costs,
    }


@router.get("/bids/{name}/explanation")
async def explanation_panel(request: Request, visit: Visiting, name: str) -> Response:
    """Part of a page. It takes seconds, so the page asks for it once it is shown."""

    def find() -> Bid:
        with visit.workspace.database.reading() as session:
            return find_bid(session, name)

    bid = await to_thread.run_sync(find)
    try:
        async with visit.console.explaining:
            if await request.is_disconnected():  # the operator moved on while this waited its turn
                return Response(status_code=204)
            found = await to_thread.run_sync(_explained, visit.workspace, bid.id)
    except PrunedError as error:
        return render(visit, "explanation.html", problem=str(error))
    return render(
        visit,
        "explanation.html",
        problem=None,
        bid=bid,
        found=found,
        chart=supply_chart(found.curve, bid),
        at_bid=next((p for p in found.curve if bid.volume_mw and p.power_kw == bid.volume_mw * 1000), None),
        share=bid.explanation.get("share", 1),
    )


@lru_cache(maxsize=512)
def _explained(workspace: Workspace, bid_id: str) -> Explanation:
    """A revision's size never changes."""
    return explain_bid(workspace, bid_id)
