"""Instants: aware UTC inside, Europe/Madrid with the offset for people."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

MADRID = ZoneInfo("Europe/Madrid")
MINUTE = timedelta(minutes=1)
PERIOD_MIN = 15
PERIOD = PERIOD_MIN * MINUTE


def floor_time(instant: datetime, step: timedelta = MINUTE) -> datetime:
    """The last whole multiple of `step` at or before `instant`, in UTC."""
    seconds = step.total_seconds()
    return datetime.fromtimestamp(instant.timestamp() // seconds * seconds, UTC)


def minutes_between(earlier: datetime, later: datetime) -> int:
    """Whole minutes that really pass between two instants, whatever the clocks do meanwhile."""
    return int((later.timestamp() - earlier.timestamp()) // 60)


def local_text(instant: datetime) -> str:
    """An instant as people see it.

    >>> local_text(datetime(2026, 7, 19, 16, tzinfo=UTC))
    '2026-07-19 18:00+02:00'
    """
    return instant.astimezone(MADRID).isoformat(sep=" ", timespec="minutes")
