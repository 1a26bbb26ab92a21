"""The Today page: the next gates, what awaits review, alerts, inputs and the day's chart."""

from collections import Counter

from fastapi import APIRouter, Response

from vbflex.console.day_chart import day_chart
from vbflex.console.rendering import link, render
from vbflex.console.state import Day, Visiting
from vbflex.markets.calendar import DAY, local_day, local_instant
from vbflex.markets.terms import Status
from vbflex.pipeline.book.margins import expected_margins
from vbflex.pipeline.operations.health import check_health
from vbflex.pipeline.operations.recovery import unset_prices
from vbflex.store.arrays import latest_snapshot
from vbflex.store.overview import chart_rows, count_statuses, nearest_day, select_open_bids
from vbflex.store.tables import Bid

router = APIRouter()

_SHOWN = 8


@router.get("/")
def today_page(visit: Visiting, day: Day | None = None) -> Response:
    workspace, now = visit.workspace, visit.now
    health = check_health(workspace, now)
    with workspace.database.reading() as session:
        shown = day or nearest_day(session, Bid, local_day(now))
        rows = chart_rows(session, local_instant(shown), local_instant(shown + DAY))
        snapshot, before_gate = latest_snapshot(session), select_open_bids(now)
        open_counts = count_statuses(session, before_gate)
        bids = [*session.exec(before_gate.where(Bid.status == Status.PROPOSED).limit(_SHOWN))]
        bids += session.exec(before_gate.where(Bid.status != Status.PROPOSED).limit(_SHOWN - len(bids)))
        margins = expected_margins(session, workspace.settings.costs, bids, now)
    return render(
        visit,
        "today.html",
        address=link("/", day=day),
        day=shown,
        fell_back=day is None and shown != local_day(now),
        health=health,
        unpriced=unset_prices(workspace),
        bids=bids,
        margins=margins,
        open_count=sum(open_counts.values()),
        waiting=open_counts.get(Status.PROPOSED, 0),
        counts=Counter(row.status for row in rows),
        chart=day_chart(rows, shown, now, workspace.rules) if rows else None,
        snapshot=snapshot,
    )


@router.get("/banner")
def banner_alone(visit: Visiting) -> Response:
    """For the pages that do not refresh themselves."""
    return render(visit, "base.html")
