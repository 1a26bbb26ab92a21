"""The Today page: the next gates, what awaits review, alerts, inputs and the day's chart."""

from collections import Counter
from collections.abc import Sequence

from fastapi import APIRouter, Response

from vbflex.console.day_chart import day_chart
from vbflex.console.rendering import link, render
from vbflex.console.state import Day, Visiting
from vbflex.markets.calendar import Deadline, local_day
from vbflex.markets.terms import Status
from vbflex.pipeline.operations.health import check_health
from vbflex.store.arrays import latest_snapshot
from vbflex.store.overview import chart_rows, nearest_day, select_open_bids
from vbflex.store.tables import Bid

router = APIRouter()

_SHOWN = 8


@router.get("/")
def today_page(visit: Visiting, day: Day | None = None) -> Response:
    workspace, now = visit.workspace, visit.now
    health = check_health(workspace, now)
    with workspace.database.reading() as session:
        shown = day or nearest_day(session, Bid, local_day(now))
        rows, snapshot = chart_rows(session, shown), latest_snapshot(session)
        open_bids = session.exec(select_open_bids(now)).all()
    return render(
        visit,
        "today.html",
        address=link("/", day=day),
        day=shown,
        fell_back=day is None and shown != local_day(now),
        health=health,
        gates=[(gate, _statuses_for(gate.deadline, open_bids)) for gate in health.gates],
        bids=sorted(open_bids, key=lambda bid: bid.status is not Status.PROPOSED)[:_SHOWN],
        open_count=len(open_bids),
        waiting=sum(bid.status is Status.PROPOSED for bid in open_bids),
        counts=Counter(row.status for row in rows),
        chart=day_chart(rows, shown, now, workspace.rules) if rows else None,
        synthetic=bool(snapshot and snapshot.synthetic),
    )


def _statuses_for(deadline: Deadline, bids: Sequence[Bid]) -> Counter[Status]:
    periods = set(deadline.periods)
    return Counter(
        bid.status
        for bid in bids
        if (bid.market, bid.product) == (deadline.market, deadline.product) and bid.start in periods
    )
