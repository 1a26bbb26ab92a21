"""One bid's page: why it has its size, and what has happened to it."""

from functools import lru_cache

from anyio import to_thread
from fastapi import APIRouter, Request, Response

from vbflex.console.charts import supply_chart
from vbflex.console.rendering import go_to, render
from vbflex.console.state import Visiting
from vbflex.markets.pricing import margin
from vbflex.markets.terms import Status
from vbflex.pipeline.bidding.explanation import Explanation, PrunedError, explain_bid
from vbflex.pipeline.book.records import bid_details
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import UNSENT, audit_trail, find_bid, latest_revision, revisions
from vbflex.store.tables import Bid, BiddingRun, Delivery, Snapshot

router = APIRouter()


@router.get("/bids/{name}")
def bid_page(visit: Visiting, name: str) -> Response:
    workspace = visit.workspace
    with workspace.database.reading() as session:
        bid = find_bid(session, name)
        if name != bid.id:
            return go_to(f"/bids/{bid.id}")
        run, trail = session.get_one(BiddingRun, bid.run_id), audit_trail(session, bid.key)
        snapshot = session.get(Snapshot, run.snapshot_id) if run.snapshot_id else None
        others, delivery = revisions(session, bid.key), session.get(Delivery, bid.id)
        limiting = [latest_revision(session, key) for key in bid.explanation.get("limited_by", [])]
    is_open = visit.now < bid.gate
    editable = bid.status in (*UNSENT, Status.SUBMITTED, Status.REFUSED) and others[-1].id == bid.id
    return render(
        visit,
        "bid.html",
        bid=bid,
        details=bid_details(bid, run, trail),
        run=run,
        rules=workspace.rules.get(bid.market),
        snapshot=snapshot,
        revisions=others,
        delivery=delivery,
        limiting=[other for other in limiting if other],
        run_url=workspace.flow_run_url(run.flow_run_id),
        is_open=is_open,
        editable=is_open and editable and bid.market in workspace.rules,
        gain_per_euro=margin(bid.product, bid.direction, 1, 0),
    )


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
