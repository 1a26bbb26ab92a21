"""The Money page: a month of the ledger by day and kind, and one day's entries."""

import calendar
from collections import Counter

from fastapi import APIRouter, Response

from vbflex.console.charts import money_chart
from vbflex.console.rendering import render
from vbflex.console.state import Day, Visiting
from vbflex.markets.calendar import local_day
from vbflex.store.deliveries import select_ledger
from vbflex.store.overview import daily_cash, nearest_day
from vbflex.store.tables import LedgerEntry

router = APIRouter()

KINDS = ("capacity", "energy", "trade", "imbalance", "penalty")


@router.get("/money")
def money_page(visit: Visiting, day: Day | None = None, month: Day | None = None) -> Response:
    """`month` is any day of one. The entries are listed only for a `day`."""
    with visit.workspace.database.reading() as session:
        shown = day or month or nearest_day(session, LedgerEntry, local_day(visit.now))
        dates = [shown.replace(day=n + 1) for n in range(calendar.monthrange(shown.year, shown.month)[1])]
        days = daily_cash(session, dates)
        entries = session.exec(select_ledger(day, day)).all() if day else []
    totals = Counter[str]()
    for one in days:
        totals.update(one.eur)
    return render(
        visit,
        "money.html",
        day=shown,
        dates=dates,
        days=days,
        kinds=KINDS,
        totals=totals,
        entries=entries,
        chart=money_chart(days, dates) if days else None,
    )
