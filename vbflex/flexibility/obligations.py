"""What the fleet may already be asked to do, and the ways in which it could be asked.

Nobody knows which standing bids will be activated, and there are too many combinations to try them all. So
each trial plays one pattern: the extremes in turn, and random mixtures between them.
"""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import groupby

import numpy as np

from vbflex.engine.devices import Flags, Floats
from vbflex.markets.terms import Direction
from vbflex.times import MINUTE, PERIOD_MIN, minutes_between

ALL_DOWN_FIRST, ALL_UP_FIRST, ONLY_DOWN, ONLY_UP, ALTERNATE, HALF, PARTIAL, ANY_SHARE, NONE = range(9)
_PATTERNS = 9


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

    @property
    def minutes(self) -> int:
        return PERIOD_MIN * (2 if self.direct else 1)

    @property
    def end(self) -> datetime:
        return max(
            (c.start + len(c.power_kw) * MINUTE for c in self.calls),
            default=self.start + self.minutes * MINUTE,
        )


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


class Activations:
    """Draws the activations of each trial. A market's draw for a period does not depend on what else stands."""

    def __init__(self, origin: datetime, trials: int, seed: tuple[int, ...]) -> None:
        self._origin, self._trials, self._seed = origin, trials, seed
        self._pattern = np.arange(trials) % _PATTERNS
        self._share, self._phase = np.random.default_rng(seed).random((trials, 2)).T

    def requests_kw(
        self, standing: Sequence[Obligation], minutes: int, candidate: Obligation | None = None
    ) -> Floats:
        """The signed deviation asked for by [trial, minute], NaN where the fleet is left alone.

        The candidate is activated in every trial, with its own power left out, and so is whatever else stands
        in its period and direction. The result has one row if nothing is uncertain.
        """
        known = called_kw(((o.direction, c) for o in standing for c in o.calls), self._origin, minutes)
        unknown = sorted((o for o in standing if not o.calls), key=lambda o: (o.start, o.market, o.key))
        rows = self._trials if unknown else 1
        request, managed = np.tile(np.nan_to_num(known), (rows, 1)), np.tile(~np.isnan(known), (rows, 1))
        active: dict[str, Flags] = {o.key: np.ones(rows, bool) for o in standing if o.calls}
        forced = self._forced(unknown, candidate) if candidate else {}
        if candidate:
            active[candidate.key] = np.ones(rows, bool)
            managed[:, self.window(candidate).start : self.window(candidate).stop] = True
        for (start, market), group in groupby(unknown, lambda o: (o.start, o.market)):
            offered = list(group)
            chance, side, depth, delay = self._draws(start, market)
            allowed = {
                o.key: ~np.any([np.zeros(rows, bool), *(active[k] for k in o.links if k in active)], axis=0)
                for o in offered
            }
            can = {
                d: np.any(
                    [np.zeros(rows, bool), *(allowed[o.key] for o in offered if o.direction is d)], axis=0
                )
                for d in Direction
            }
            called = self._called(start, can, chance, side)
            for obligation in offered:
                fixed = forced.get(obligation.key)
                on = active[obligation.key] = allowed[obligation.key] & (
                    called[obligation.direction] if fixed is None else fixed
                )
                level = np.where((self._pattern == PARTIAL) & (fixed is None), 0.2 + 0.8 * depth, 1.0)
                minute = np.arange(obligation.minutes)
                during = on[:, None] & (self._span(obligation, minute, delay) if fixed is None else True)
                first = minutes_between(self._origin, start)
                inside = (first + minute >= 0) & (first + minute < minutes)
                during = np.broadcast_to(during, (rows, len(minute)))[:, inside]
                columns = slice(max(first, 0), max(first, 0) + int(inside.sum()))
                request[:, columns] += (
                    during * (obligation.direction.sign * obligation.volume_kw * level)[:, None]
                )
                managed[:, columns] |= during
        request[~managed] = np.nan
        return request

    def window(self, obligation: Obligation) -> range:
        first = minutes_between(self._origin, obligation.start)
        return range(first, first + obligation.minutes)

    @staticmethod
    def _forced(unknown: Sequence[Obligation], candidate: Obligation) -> dict[str, bool]:
        beside = {o.key: o.direction is candidate.direction for o in unknown if o.start == candidate.start}
        return beside | dict.fromkeys(candidate.links, False)

    def _draws(self, start: datetime, market: str) -> Floats:
        seed = (*self._seed, int(start.timestamp()) % 2**32, zlib.crc32(market.encode()))
        return np.random.default_rng(seed).random((self._trials, 4)).T

    def _called(
        self, start: datetime, can: Mapping[Direction, Flags], chance: Floats, side: Floats
    ) -> dict[Direction, Flags]:
        """A market calls at most one direction in a period."""
        pattern = self._pattern
        odd = bool(start.timestamp() // timedelta(minutes=PERIOD_MIN).total_seconds() % 2)
        prefers_down = np.select(
            [
                np.isin(pattern, (ALL_DOWN_FIRST, ONLY_DOWN)),
                np.isin(pattern, (ALL_UP_FIRST, ONLY_UP)),
                pattern == ALTERNATE,
            ],
            [True, False, (self._phase < 0.5) == odd],
            side < 0.5,
        )
        takes_either = ~np.isin(pattern, (ONLY_DOWN, ONLY_UP, ALTERNATE))
        share = np.select(
            [pattern == HALF, pattern == PARTIAL, pattern == ANY_SHARE, pattern == NONE],
            [0.5, 0.75, self._share, 0.0],
            1.0,
        )
        return {
            Direction.DOWN: (chance < share) & (prefers_down | takes_either & ~can[Direction.UP]),
            Direction.UP: (chance < share) & (~prefers_down | takes_either & ~can[Direction.DOWN]),
        }

    def _span(self, obligation: Obligation, minute: np.ndarray, delay: Floats) -> Flags:
        """The minutes of an activation. In the random patterns a direct bid is scheduled, or called late."""
        if not obligation.direct:
            return np.ones((self._trials, len(minute)), bool)
        late = minute >= (2 * delay[:, None] - 1) * PERIOD_MIN
        return np.asarray(
            (self._pattern < HALF)[:, None] | np.where(delay[:, None] < 0.5, minute < PERIOD_MIN, late)
        )
