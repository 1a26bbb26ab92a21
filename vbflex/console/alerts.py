"""The Alerts page: those that are open, and their history."""

from typing import Annotated

from fastapi import APIRouter, Depends, Form, Query, Response

from vbflex.console.actions import Text, refusals_told
from vbflex.console.guard import require_csrf_token
from vbflex.console.language import ngettext
from vbflex.console.rendering import go_to, link, render
from vbflex.console.state import Notice, Visiting
from vbflex.pipeline.operations.health import check_health
from vbflex.pipeline.workspace.alerts import acknowledge, alert_history

router = APIRouter()

_PAGE_ROWS = 50


@router.get("/alerts")
def alerts_page(visit: Visiting, before: Annotated[int | None, Query(ge=1, lt=2**31)] = None) -> Response:
    with visit.workspace.database.reading() as session:
        rows = alert_history(session, before, _PAGE_ROWS + 1)
    return render(
        visit,
        "alerts.html",
        address=link("/alerts", before=before),
        health=check_health(visit.workspace, visit.now),
        ended=[alert for alert in rows[:_PAGE_ROWS] if alert.cleared_at],
        older=rows[_PAGE_ROWS - 1].id if rows[_PAGE_ROWS:] else None,
        is_first=before is None,
    )


@router.post("/alerts/acknowledge", dependencies=[Depends(require_csrf_token)])
def acknowledge_alerts(
    visit: Visiting, alert: Annotated[list[int], Form()], back: Text = "/alerts"
) -> Response:
    with refusals_told(visit):
        seen = acknowledge(visit.workspace, alert, visit.actor, visit.now)
        said = [ngettext("Acknowledged {count} alert.", "Acknowledged {count} alerts.", len(seen))]
        if lasting := sum(one.cleared_at is None for one in seen):
            said.append(
                ngettext(
                    "{count} stays open until its cause has gone.",
                    "{count} stay open until their causes have gone.",
                    lasting,
                )
            )
        visit.tell(Notice("done", " ".join(said)))
    return go_to(back)
