"""The stored programme, and the stored activation history."""

from collections import defaultdict
from datetime import UTC, date, datetime, time, timedelta

import numpy as np
from sqlmodel import Session, col, func, select

from vbflex.markets.calendar import DAY, local_day, local_instant
from vbflex.markets.reserve_use import ReserveUse
from vbflex.store.tables import Nomination, ReserveDay

_HISTORY_DAYS = 730
_HOUR, _HOURS = timedelta(hours=1), 24


def nominations_between(session: Session, first: datetime, end: datetime) -> dict[datetime, list[Nomination]]:
    """By period, every revision, oldest first."""
    query = select(Nomination).where(Nomination.start >= first, Nomination.start < end)
    found = defaultdict(list)
    for row in session.exec(query.order_by(col(Nomination.start), col(Nomination.revision))):
        found[row.start].append(row)
    return dict(found)


def nominations_of_day(session: Session, day: date | None) -> dict[datetime, list[Nomination]]:
    """Without a day, the last two that have any: usually today and tomorrow."""
    if (latest := session.exec(select(func.max(Nomination.start))).one()) is None:
        return {}
    last = min(day or local_day(latest), date.max - 2 * DAY)
    return nominations_between(session, local_instant(last if day else last - DAY), local_instant(last + DAY))


def programme_kw(session: Session, first: datetime, end: datetime) -> dict[datetime, float]:
    """By period, as it stands."""
    query = select(Nomination.start, Nomination.programme_kw).where(
        Nomination.start >= first, Nomination.start < end
    )
    return dict(session.exec(query.order_by(col(Nomination.start), col(Nomination.revision))).all())


def save_reserve_use(session: Session, use: ReserveUse) -> None:
    """An hour that `use` lacks keeps the shares that it has."""
    midnight = datetime.combine(use.first.date(), time(), UTC)
    before = (use.first - midnight) // _HOUR
    padding = ((before, -(before + len(use.shares)) % _HOURS), (0, 0))
    for number, shares in enumerate(
        np.pad(use.shares, padding, constant_values=np.nan).reshape(-1, _HOURS, 2)
    ):
        if not np.isnan(shares).all():
            row = session.get(ReserveDay, midnight + number * DAY) or ReserveDay(
                start=midnight + number * DAY, shares=[]
            )
            merged = np.where(np.isnan(shares), np.array(row.shares or np.nan, float), shares)
            row.shares = [[None if np.isnan(share) else share for share in hour] for hour in merged.tolist()]
            session.add(row)
    session.flush()


def load_reserve_use(session: Session, now: datetime) -> ReserveUse | None:
    """The last two years that there are, of the hours that were over by `now`."""
    query = select(ReserveDay.start, ReserveDay.shares).where(ReserveDay.start < now)
    rows = session.exec(query.order_by(col(ReserveDay.start).desc()).limit(_HISTORY_DAYS)).all()[::-1]
    if not rows:
        return None
    days = np.array([(start - rows[0][0]) // DAY for start, _ in rows])
    shares = np.full((days[-1] + 1, _HOURS, 2), np.nan)
    shares[days] = np.array([values for _, values in rows], float)
    return ReserveUse(rows[0][0], shares.reshape(-1, 2)).until(now)
