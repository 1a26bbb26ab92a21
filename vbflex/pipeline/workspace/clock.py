"""The time, for whatever writes near a deadline. It is read inside the transaction, after any wait for a lock."""

from collections.abc import Callable
from datetime import UTC, datetime

Clock = Callable[[], datetime]


def real_time() -> datetime:
    return datetime.now(UTC)


def stopped_at(instant: datetime) -> Clock:
    return lambda: instant
