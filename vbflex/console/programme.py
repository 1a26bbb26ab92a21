"""The Programme page: what is nominated, forecast, consumed and bid, and what tomorrow could offer."""

import threading
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta

from fastapi import APIRouter, Response

from vbflex.console.programme_chart import flexibility_chart, programme_chart
from vbflex.console.rendering import link, render
from vbflex.console.state import Day, Visiting
from vbflex.errors import VbflexError
from vbflex.flexibility.prediction import PeriodPower
from vbflex.markets.calendar import DAY, delivery_periods, local_day, local_instant
from vbflex.pipeline.bidding.preview import MOST_DEVICES, flexibility_of_day
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.overview import chart_rows, consumption_kw
from vbflex.store.programme import nominations_between
from vbflex.times import PERIOD, floor_time

router = APIRouter()

_BEFORE, _AFTER = timedelta(hours=3), timedelta(hours=6)


@dataclass
class _Preview:
    day: date
    asked_at: datetime
    powers: list[PeriodPower] = field(default_factory=list)  # it grows while the trials run
    problem: str | None = None
    done: bool = False

    def compute(self, workspace: Workspace) -> None:
        try:
            self.powers += flexibility_of_day(workspace, self.day, self.asked_at)
        except VbflexError as error:
            self.problem = str(error)
        finally:
            self.done = True


_previews: dict[Workspace, _Preview] = {}
_starting = threading.Lock()


@router.get("/programme")
def programme_page(visit: Visiting, day: Day | None = None) -> Response:
    """Without a day, the hours around now."""
    now = visit.now
    first = local_instant(day) if day else floor_time(now, PERIOD) - _BEFORE
    end = local_instant(day + DAY) if day else first + _BEFORE + _AFTER
    with visit.workspace.database.reading() as session:
        periods = {start: rows[-1] for start, rows in nominations_between(session, first, end).items()}
        bids = chart_rows(session, first, end)
        metered_kw, simulated_kw = consumption_kw(session, first, min(end, floor_time(now)))
    drawn = bool(periods or metered_kw or simulated_kw or any(bid.volume_mw for bid in bids))
    return render(
        visit,
        "programme.html",
        address=link("/programme", day=day),
        day=day,
        periods=periods,
        chart=programme_chart(first, end, now, periods, bids, metered_kw, simulated_kw) if drawn else None,
    )


@router.get("/programme/flexibility")
def flexibility_panel(visit: Visiting) -> Response:
    """Part of a page, which asks again until the trials are done. They are run at most once a quarter-hour."""
    now, tomorrow = visit.now, local_day(visit.now) + DAY
    with _starting:
        preview = _previews.get(visit.workspace)
        if preview is None or (
            preview.done and (preview.day != tomorrow or abs(now - preview.asked_at) > PERIOD)
        ):
            _previews.clear()
            preview = _previews[visit.workspace] = _Preview(tomorrow, now)
            threading.Thread(target=preview.compute, args=(visit.workspace,), daemon=True).start()
        done, count = preview.done, len(delivery_periods(preview.day))
        whole = done and len(preview.powers) == count
        if done and not whole:  # the next look tries again
            del _previews[visit.workspace]
    chart = flexibility_chart(preview.powers) if whole else None
    return render(
        visit, "flexibility.html", preview=preview, done=done, count=count, chart=chart, sample=MOST_DEVICES
    )
