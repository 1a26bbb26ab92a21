"""Queries about bids. Each is bounded by an index, so its cost does not grow with the history."""

from collections.abc import Collection, Iterable, Sequence
from datetime import date, datetime

from sqlmodel import Session, col, select
from sqlmodel.sql.expression import SelectOfScalar

from vbflex.errors import InputError
from vbflex.markets.calendar import DAY, local_instant
from vbflex.markets.terms import Direction, Status
from vbflex.store.tables import Activation, Audit, Bid
from vbflex.times import PERIOD

UNSENT = (Status.PROPOSED, Status.APPROVED, Status.REJECTED)
ANSWERED = (Status.AWARDED, Status.NOT_AWARDED)
SENT = (Status.SUBMITTED, *ANSWERED)

_IN_ORDER = (col(Bid.start), col(Bid.market), col(Bid.product), col(Bid.direction).desc(), col(Bid.revision))


class UnknownBidError(InputError):
    """No bid has the id that was given."""


def find_bid(session: Session, name: str) -> Bid:
    """The bid with an id, or the latest revision of the bid with a key."""
    if bid := session.get(Bid, name) or latest_revision(session, name):
        return bid
    raise UnknownBidError(f"There is no bid {name!r}. `vbflex bids list` shows the ids.")


def revisions(session: Session, key: str) -> Sequence[Bid]:
    return session.exec(select(Bid).where(Bid.key == key).order_by(col(Bid.revision))).all()


def latest_revision(session: Session, key: str) -> Bid | None:
    return session.exec(select(Bid).where(Bid.key == key).order_by(col(Bid.revision).desc()).limit(1)).first()


def select_bids(
    day: date | None = None,
    market: str | None = None,
    direction: Direction | None = None,
    statuses: Collection[Status] = (),
) -> SelectOfScalar[Bid]:
    """Bids in the order of their periods. `day` is the local day of delivery."""
    query = select(Bid).order_by(*_IN_ORDER)
    if day:
        query = query.where(Bid.start >= local_instant(day), Bid.start < local_instant(day + DAY))
    if market:
        query = query.where(Bid.market == market)
    if direction:
        query = query.where(Bid.direction == direction)
    return query.where(col(Bid.status).in_(statuses)) if statuses else query


def bids_starting(
    session: Session, first: datetime, end: datetime, statuses: Collection[Status]
) -> Sequence[Bid]:
    return session.exec(select_bids(statuses=statuses).where(Bid.start >= first, Bid.start < end)).all()


def activations_of(session: Session, bids: Iterable[Bid]) -> dict[str, list[Activation]]:
    """By bid id, in order of time."""
    found: dict[str, list[Activation]] = {bid.id: [] for bid in bids}
    for activation in session.exec(
        select(Activation).where(col(Activation.bid_id).in_(found)).order_by(col(Activation.start))
    ):
        found[activation.bid_id].append(activation)
    return found


def audit_trail(session: Session, key: str) -> Sequence[Audit]:
    """Every change to every revision of a bid, oldest first."""
    return session.exec(select(Audit).join(Bid).where(Bid.key == key).order_by(col(Audit.id))).all()


def activations_between(session: Session, first: datetime, end: datetime) -> Sequence[tuple[Activation, Bid]]:
    """The activations that overlap a span of time. None lasts longer than two periods."""
    overlapping = (Activation.start > first - 2 * PERIOD, Activation.start < end, Activation.end > first)
    return session.exec(
        select(Activation, Bid).join(Bid).where(*overlapping).order_by(col(Activation.start), col(Bid.id))
    ).all()
