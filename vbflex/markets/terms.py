"""The words that bids are made of."""

from datetime import UTC, datetime
from enum import StrEnum


class Direction(StrEnum):
    """Seen from the generator's side, as markets do: up means consuming less."""

    UP = "up"
    DOWN = "down"

    @property
    def sign(self) -> int:
        """The sign of the deviation (consumption minus baseline) that delivers this direction."""
        return -1 if self is Direction.UP else 1

    @property
    def label(self) -> str:
        return "up (consume less)" if self is Direction.UP else "down (consume more)"


class Product(StrEnum):
    CAPACITY = "capacity"
    ENERGY = "energy"


class Status(StrEnum):
    BELOW_MINIMUM = "below_minimum"
    PROPOSED = "proposed"
    APPROVED = "approved"
    REJECTED = "rejected"
    SUBMITTED = "submitted"
    EXPIRED = "expired"
    SUPERSEDED = "superseded"
    WITHDRAWN = "withdrawn"
    REFUSED = "refused"
    AWARDED = "awarded"
    NOT_AWARDED = "not_awarded"


def bid_key(market: str, product: Product, start: datetime, direction: Direction) -> str:
    """What all revisions of a bid share. Documents carry it as the bid's mRID.

    >>> bid_key("mfrr", Product.ENERGY, datetime(2026, 7, 19, 16, tzinfo=UTC), Direction.UP)
    'mfrr-energy-20260719T1600Z-up'
    """
    return f"{market}-{product}-{start.astimezone(UTC):%Y%m%dT%H%MZ}-{direction}"


def bid_id(key: str, revision: int) -> str:
    return f"{key}-r{revision}"
