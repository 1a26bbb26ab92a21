"""Run names that say what a run is for."""

from collections.abc import Callable

from prefect.runtime import flow_run

from vbflex.tasks.clock import current_time, scheduled_time
from vbflex.times import MADRID


def run_name(what: str) -> Callable[[], str]:
    """Such as "intraday mfrr, 19 Jul 17:20"."""

    def name() -> str:
        given = flow_run.parameters
        at = given.get("now") or scheduled_time() or current_time(None)
        subject = " ".join(word for word in (what, given.get("market"), given.get("product")) if word)
        return f"{subject}, {at.astimezone(MADRID):%d %b %H:%M}"

    return name
