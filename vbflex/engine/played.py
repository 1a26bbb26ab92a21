"""What plays have been through, so that none is simulated twice.

Until their calls differ, the plays of a trial are the same. So are most plays of a pass that is repeated with one bid
lowered.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from vbflex.engine.devices import Flags, Floats
from vbflex.engine.layout import States

_KEPT_MIN, _KEPT_BYTES = 150, 400 << 20


@dataclass(eq=False, slots=True)
class Stage:
    """A trial's fleet at some minute, which is a row of `states`. Plays that have had the same past share it."""

    trial: int
    states: States
    row: int
    seen_ahead: dict[int, tuple[float, Floats]] = field(default_factory=dict)  # by the minutes looked at


class Leg(NamedTuple):
    """The infeasible minutes of a period, and where it ended, if that was kept."""

    failed: Flags
    end: Stage | None


Course = tuple[Stage, bytes]
"""Where a leg starts, and what is asked of it."""


class Legs:
    """Those of the last hours. If they outgrow their memory, all are forgotten."""

    def __init__(self) -> None:
        self._by_minute, self._bytes = defaultdict[int, dict[Course, Leg]](dict), Counter[int]()

    def starting_at(self, minute: int) -> dict[Course, Leg]:
        """The caller adds to them."""
        full = self._bytes.total() > _KEPT_BYTES
        for old in [kept for kept in self._by_minute if full or kept < minute - _KEPT_MIN]:
            del self._by_minute[old], self._bytes[old]
        return self._by_minute[minute]

    def count(self, minute: int, ends: States) -> None:
        self._bytes[minute] += sum(array.nbytes for array in ends)
