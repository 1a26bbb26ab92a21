"""Says that a long step is still going."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_FIRST_S, _LONGEST_PAUSE_S = 5.0, 30.0


@contextmanager
def while_waiting(tell: Callable[[float], object]) -> Iterator[None]:
    """Calls `tell` with the seconds that the block has taken: after 5, and then less and less often."""
    started_s, done = time.monotonic(), threading.Event()

    def keep_telling() -> None:
        pause_s = _FIRST_S
        while not done.wait(pause_s):
            tell(waited_s := time.monotonic() - started_s)
            pause_s = min(max(waited_s / 4, _FIRST_S), _LONGEST_PAUSE_S)

    teller = threading.Thread(target=keep_telling, daemon=True)
    teller.start()
    try:
        yield
    finally:
        done.set()
        teller.join()
