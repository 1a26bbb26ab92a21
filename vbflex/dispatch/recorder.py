"""Stores what the dispatcher has seen, in a thread of its own: a busy or broken database must not hold up a command."""

import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime

from vbflex.errors import VbflexError
from vbflex.pipeline.delivery.metered import mark_gaps, settle_metered
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.meters import save_meter_minutes
from vbflex.store.tables import MeterMinute
from vbflex.store.telemetry import DeviceMinute, save_telemetry
from vbflex.times import MINUTE, PERIOD, floor_time

logger = logging.getLogger("vbflex.dispatcher")

_MOST_UNSTORED_MIN = 60  # older ones become a gap


class Recorder:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "recorder")
        self._waiting: dict[str, Future[None]] = {}
        self._minutes: deque[tuple[MeterMinute, DeviceMinute]] = deque(maxlen=_MOST_UNSTORED_MIN)
        self.problems: dict[str, str] = {}

    def do(self, what: str, job: Callable[[], object]) -> None:
        """It takes the place of one of the same name that has not begun."""
        if earlier := self._waiting.get(what):
            earlier.cancel()
        self._waiting[what] = self._thread.submit(self._attempt, what, job)

    def add_minutes(
        self, workspace: Workspace, minutes: list[tuple[MeterMinute, DeviceMinute]], now: datetime
    ) -> None:
        self._minutes.extend(minutes)
        self.do("the readings", lambda: self._store_minutes(workspace, now))

    def wait(self) -> None:
        self._thread.submit(lambda: None).result()

    def _attempt(self, what: str, job: Callable[[], object]) -> None:
        try:
            job()
        except Exception as error:  # the loop goes on whatever it is
            if what not in self.problems:
                logger.error(
                    "Could not store %s: %s", what, error, exc_info=not isinstance(error, VbflexError)
                )
            self.problems[what] = f"The dispatcher could not store {what}: {error}"
        else:
            self.problems.pop(what, None)

    def _store_minutes(self, workspace: Workspace, now: datetime) -> None:
        if not (minutes := list(self._minutes)):
            return
        with workspace.database.writing() as session:
            for metered, _ in minutes:
                mark_gaps(session, metered.time)
                save_meter_minutes(session, [MeterMinute(**metered.model_dump())])
            save_telemetry(session, [devices for _, devices in minutes])
        while self._minutes and self._minutes[0][0].time <= minutes[-1][0].time:
            self._minutes.popleft()
        if floor_time(minutes[-1][0].time + MINUTE, PERIOD) > minutes[0][0].time:
            settle_metered(workspace, now)
