"""What the dispatcher says of itself, for `status`, the console and the alerts."""

import logging
import math
from collections import Counter
from datetime import UTC, datetime

from vbflex.dispatch.broker import Broker
from vbflex.dispatch.claim import CLAIM_TOPIC
from vbflex.dispatch.recorder import Recorder
from vbflex.dispatch.steering import Steering
from vbflex.pipeline.operations.dispatching import DispatcherStatus, Mode, save_status
from vbflex.pipeline.workspace.folder import Workspace

logger = logging.getLogger("vbflex.dispatcher")

_EVERY_S = 15


class Reporter:
    """Its counts of messages are since the dispatcher started."""

    def __init__(self, broker: Broker, recorder: Recorder) -> None:
        self._broker, self._recorder = broker, recorder
        self.received = self.sent = 0
        self.dropped = Counter(dict.fromkeys(("malformed", "stale", "duplicated", "unknown"), 0))
        self._mode: Mode | None = None
        self._reported_s = -math.inf

    def report(
        self, workspace: Workspace, steering: Steering, mode: Mode, now_s: float, called: bool, news: bool
    ) -> None:
        if not (news or self._is_due(mode, now_s)):
            return
        problem = next(iter(list(self._recorder.problems.values())), None)
        if mode == "cut_off":
            unheard = f"it does not pass on what is published to {CLAIM_TOPIC}. Check its ACLs"
            problem = f"The broker at {self._broker.name} is of no use: {self._broker.problem or unheard}."
        heard, leases, link = steering.readings.heard(now_s), steering.leases, steering.link
        status = DispatcherStatus(
            mode=mode,
            problem=problem,
            devices=len(heard),
            heard=int(heard.sum()),
            under_lease=int(leases.running(steering.stepped_s).sum()),
            overridden=int((leases.switched_off | (leases.override_until_s > now_s)).sum()),
            consumption_kw=round(steering.consumption_kw(now_s), 1) if heard.any() else None,
            target_kw=None if math.isnan(steering.target_kw) else round(steering.target_kw, 1),
            called=called,
            message_loss=round(link.loss, 4) if link.readings else None,
            message_delay_s=round(link.delay_s, 1) if link.timed else None,
            received=self.received,
            sent=self.sent,
            dropped={**self.dropped, "overflow": self._broker.overflowed},
        )
        self._store(workspace, status, now_s)

    def report_failure(self, workspace: Workspace, problem: str, now_s: float) -> None:
        if self._is_due("cut_off", now_s):
            self._store(workspace, DispatcherStatus(mode="cut_off", problem=problem), now_s)

    def _is_due(self, mode: Mode, now_s: float) -> bool:
        return mode != self._mode or not 0 <= now_s - self._reported_s < _EVERY_S

    def _store(self, workspace: Workspace, status: DispatcherStatus, now_s: float) -> None:
        if status.mode != self._mode:
            logger.log(
                logging.INFO if status.mode in ("starting", "commanding") else logging.WARNING,
                "%s",
                status.words(),
            )
        self._mode, self._reported_s = status.mode, now_s

        def save() -> None:
            with workspace.database.writing() as session:
                save_status(session, status, datetime.fromtimestamp(now_s, UTC))

        self._recorder.do("its status", save)
