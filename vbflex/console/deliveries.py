"""The Deliveries page: one activation minute by minute, its day, and the weeks before."""

from collections.abc import Sequence

from fastapi import APIRouter, Response
from sqlmodel import Session

from vbflex.console.charts import history_chart, tracking_chart
from vbflex.console.rendering import render
from vbflex.console.state import Day, Name, Visiting
from vbflex.markets.calendar import local_day
from vbflex.pipeline.book.response import MeteredMinute, metered_minutes
from vbflex.store.deliveries import select_deliveries, stored_minutes
from vbflex.store.overview import daily_cash, daily_totals, nearest_day
from vbflex.store.tables import Delivery, Minute
from vbflex.times import MINUTE, PERIOD

router = APIRouter()

HISTORY_DAYS = 28

_AFTERMATH = 60 * MINUTE


@router.get("/deliveries")
def deliveries_page(visit: Visiting, day: Day | None = None, bid: Name | None = None) -> Response:
    today, risk = local_day(visit.now), visit.workspace.settings.prediction.risk
    with visit.workspace.database.reading() as session:
        asked = session.get(Delivery, bid) if bid else None
        shown = local_day(asked.start) if asked else day or nearest_day(session, Delivery, today)
        rows = session.exec(select_deliveries(shown)).all()[::-1]
        chosen, its_bid = next((row for row in rows if row[0] is asked), rows[0] if rows else (None, None))
        minutes = _minutes_around(session, chosen) if chosen else []
        history, cash = daily_totals(session, shown, HISTORY_DAYS, risk), daily_cash(session, [shown])
    after = [m.deviation_kw for m in minutes if chosen and m.time >= chosen.end and m.request_kw is None]
    active = [totals for totals in history if totals.activations or totals.cash_eur]
    return render(
        visit,
        "deliveries.html",
        day=shown,
        fell_back=not (day or asked) and shown != today,
        rows=rows,
        chosen=chosen,
        its_bid=its_bid,
        minutes=minutes,
        rebound=[kw for kw in after if kw is not None],
        tracking=tracking_chart(minutes, chosen) if chosen and minutes else None,
        totals=history[-1],
        cash=cash[0] if cash else None,
        days=HISTORY_DAYS,
        active=active,
        history=history_chart(history) if active else None,
    )


def _minutes_around(session: Session, delivery: Delivery) -> Sequence[Minute | MeteredMinute]:
    first, end = delivery.start - PERIOD, delivery.end + _AFTERMATH
    if not delivery.metered:
        return stored_minutes(session, first, end)
    minutes = metered_minutes(session, first, end)
    shown = [m.time for m in minutes if m.deviation_kw is not None or delivery.start <= m.time < delivery.end]
    return [minute for minute in minutes if shown[0] <= minute.time <= shown[-1]]
