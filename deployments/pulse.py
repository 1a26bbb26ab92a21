"""Keeps up the heartbeat of `vbflex serve`, from a thread, since starting a child can take minutes."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from vbflex.pipeline.operations.heartbeat import BEAT, beat
from vbflex.pipeline.workspace.folder import Workspace

logger = logging.getLogger("vbflex.serve")

_LOOK_S = 0.25
_LAST_BEAT_S = 5  # a locked database must not hold up the stop


@contextmanager
def beating(workspace: Callable[[], Workspace], down: Callable[[], list[str]]) -> Iterator[None]:
    """Beats at once, every `BEAT`, whenever `down` changes, and a last time to say that it has stopped."""
    stopping, failing = threading.Event(), False

    def try_beat(names: list[str], stopped: bool = False) -> None:
        nonlocal failing
        try:
            beat(workspace(), names, stopped)
        except Exception as error:
            if not failing:
                logger.error("The heartbeat cannot be stored, so vbflex will seem to have stopped. %s", error)
            failing = True
        else:
            if failing:
                logger.info("The heartbeat is stored again.")
            failing = False

    def keep_beating() -> None:
        said, due_s = None, 0.0
        while not stopping.is_set():
            if (names := down()) != said or time.monotonic() >= due_s:
                said, due_s = names, time.monotonic() + BEAT.total_seconds()
                try_beat(names)
            stopping.wait(_LOOK_S)
        try_beat([], stopped=True)

    thread = threading.Thread(target=keep_beating, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join(_LAST_BEAT_S)
