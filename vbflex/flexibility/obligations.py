"""What the fleet may already be asked to do."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.markets.terms import Direction
from vbflex.times import MINUTE, PERIOD_MIN, minutes_between


@dataclass(frozen=True)
class Call:
    """A known activation: the power asked for in each minute from `start`."""

    start: datetime
    power_kw: tuple[float, ...]


@dataclass(frozen=True)
class Obligation:
    """Power that a market may call. With `calls`, the activation is known and nothing else will come."""

    key: str
    market: str
    start: datetime
    direction: Direction
    volume_kw: float = 0.0
    direct: bool = False  # may be activated at any time in its period, and then lasts through the next
    links: tuple[str, ...] = ()  # it is not activated if one of these is
    calls: tuple[Call, ...] = ()
    both_ways: bool = False  # its market may call the other direction in the same period too
    unconfirmed_kw: float = 0.0  # what it was before a reduction that the system operator may still refuse

    def as_candidate(self) -> "Obligation":
        """Without its volume, to be sized again."""
        return replace(self, volume_kw=0.0)

    @property
    def minutes(self) -> int:
        return PERIOD_MIN * (2 if self.direct else 1)

    @property
    def end(self) -> datetime:
        return max(
            (c.start + len(c.power_kw) * MINUTE for c in self.calls),
            default=self.start + self.minutes * MINUTE,
        )

    def shares_minutes_with(self, other: "Obligation") -> bool:
        return self.start < other.end and other.start < self.end


def called_kw(calls: Iterable[tuple[Direction, Call]], origin: datetime, minutes: int) -> Floats:
    """The signed deviation that known activations ask for in each minute; NaN where there is none."""
    request = np.full(minutes, np.nan)
    for direction, call in calls:
        minute = minutes_between(origin, call.start) + np.arange(len(call.power_kw))
        inside = (minute >= 0) & (minute < minutes)
        request[minute[inside]] = (
            np.nan_to_num(request[minute[inside]]) + direction.sign * np.array(call.power_kw)[inside]
        )
    return request
