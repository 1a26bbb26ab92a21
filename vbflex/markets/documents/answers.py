"""What a system operator's file says, before it is matched with any bid."""

from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum

from vbflex.markets.terms import Direction
from vbflex.tables import Problem
from vbflex.times import MINUTE, floor_time

NO_REASON = "The system operator gave no reason."
_REASON_LENGTH = 2000


class Verdict(StrEnum):
    """In the order in which a file's answers are recorded: a refusal decides which revision the rest mean."""

    REFUSED = "refused"
    CANCELLATION_REFUSED = "cancellation_refused"
    NOT_AWARDED = "not_awarded"
    AWARDED = "awarded"
    ACTIVATED = "activated"

    @property
    def is_refusal(self) -> bool:
        return self in (Verdict.REFUSED, Verdict.CANCELLATION_REFUSED)


@dataclass(frozen=True)
class Answer:
    """`bid` is an id or a key. None stands for what the file leaves unsaid."""

    bid: str
    verdict: Verdict
    line: int | None
    volume_mw: float | None = None
    price: float | None = None
    energy_price: float | None = None  # where a document tells it apart from the price of capacity
    start: datetime | None = None
    end: datetime | None = None
    direction: Direction | None = None
    reason: str = ""


@dataclass(frozen=True)
class Receipt:
    """The acknowledgement of one of our documents. `rejection` is the reason, if all of it was rejected."""

    document_id: str
    line: int | None
    rejection: str | None


@dataclass
class Answers:
    """One file. Its `problems` are kept, not raised, so that they can be listed with those found later."""

    name: str
    place: str = "line"
    rows: list[Answer] = field(default_factory=list)
    receipt: Receipt | None = None
    notes: list[str] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)


def nearest_minute(instant: datetime) -> datetime:
    return floor_time(instant + MINUTE / 2)


def plain_reason(text: str) -> str:
    r"""One line that is safe to store and to print.

    >>> plain_reason("Gate\n  closed\0")
    'Gate closed'
    """
    letters = (letter if letter.isprintable() else " " for letter in text[:_REASON_LENGTH])
    return " ".join("".join(letters).split())
