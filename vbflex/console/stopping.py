"""The forms that stop and resume the fleet."""

from fastapi import APIRouter, Depends, Response

from vbflex.console.actions import Text, refusals_told
from vbflex.console.guard import require_csrf_token
from vbflex.console.rendering import go_to
from vbflex.console.state import Notice, Visiting
from vbflex.pipeline.operations.dispatching import resume_fleet, resumed_words, stop_fleet, stopped_words

router = APIRouter(dependencies=[Depends(require_csrf_token)])


@router.post("/fleet/stop")
def stop(visit: Visiting, reason: Text = "") -> Response:
    with refusals_told(visit):
        done = stopped_words(visit.workspace, stop_fleet(visit.workspace, visit.act(reason)))
        visit.tell(Notice("done", messages=(done,)))
    return go_to("/fleet")


@router.post("/fleet/resume")
def resume(visit: Visiting) -> Response:
    with refusals_told(visit):
        done = resumed_words(visit.workspace, resume_fleet(visit.workspace, visit.act("")))
        visit.tell(Notice("done", messages=(done,)))
    return go_to("/fleet")
