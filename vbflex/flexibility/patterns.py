"""The ways in which standing bids could be called.

Nobody knows which bids will be, and there are too many combinations to try them all. So each trial is played three
times, on the same weather and noise. In each period one play is called up, one is called down, and one is spare. Every
bid is thus called in full in every trial, and the trials prove as much of each bid as they do of one that stands alone.
The trial's pattern says how the plays pass these roles on from period to period.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from functools import cache
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from vbflex.engine.devices import Flags, Floats, Indices
from vbflex.flexibility.obligations import Obligation
from vbflex.markets.terms import Direction
from vbflex.times import PERIOD, PERIOD_MIN

Shares = NDArray[np.float32]
"""By [play, minute of an obligation], the share of its volume that is called."""

PLAYS = 3

_ROLES = {Direction.UP: 0, Direction.DOWN: 1}
_SPARE = 2
_ORDERS = np.array(list(permutations(range(PLAYS))))

# How the roles move.
_STEADY, _ALTERNATING, _HOURLY, _RANDOM = range(4)
# What the spare play calls: aFRR one way and then the other, and direct bids late; part of each volume; or only
# the candidate, which must also hold where nothing else is called.
_SWING, _PARTIAL, _ALONE = range(3)
# The last column says whether a play whose direction is not on offer calls the other.
_PATTERNS = np.array(
    [
        (_STEADY, _SWING, True),
        (_STEADY, _ALONE, False),
        (_ALTERNATING, _SWING, False),
        (_HOURLY, _PARTIAL, False),
        (_STEADY, _SWING, True),
        (_RANDOM, _SWING, False),
        (_ALTERNATING, _ALONE, False),
        (_HOURLY, _SWING, True),
        (_RANDOM, _PARTIAL, False),
    ]
)


class Patterns:
    """Draws the calls of each play. A period's draws do not depend on what stands in other periods."""

    def __init__(self, trials: int, seed: tuple[int, ...]) -> None:
        self._trials, self._seed = trials, seed
        self._moves, self._spare, takes_either = _PATTERNS[np.arange(trials) % len(_PATTERNS)].T
        self._takes_either = takes_either > 0
        self._roles, self._unlinked = cache(self._draw_roles), cache(self._draw_shares)

    def shares(
        self, obligations: Sequence[Obligation], candidate: Obligation | None = None
    ) -> dict[str, Shares]:
        """By key, for the candidate and each obligation whose calls are not known. All have equally many plays."""
        unknown = [o for o in (*obligations, *([candidate] if candidate else ())) if not o.calls]
        offered = defaultdict(set)
        for o in unknown:
            offered[o.start].add(o.direction)
        shares = {
            o.key: self._unlinked(
                o.start, o.direction, o.direct, o.both_ways, len(offered[o.start]) == 1, o is candidate
            )
            for o in unknown
        }
        if any(o.links for o in unknown):
            return self._with_links(shares, unknown, {o.key for o in obligations if o.calls})
        return shares

    def full_plays(self, start: datetime, direction: Direction) -> Indices:
        """For each trial, the play that calls a period's bids in this direction in full."""
        return np.asarray(
            (self._roles(start) == _ROLES[direction]).argmax(axis=0) * self._trials + np.arange(self._trials)
        )

    def _with_links(
        self, shares: dict[str, Shares], unknown: Sequence[Obligation], activated: set[str]
    ) -> dict[str, Shares]:
        """A linked bid is not called where its link is. It gets one more play of each trial, in which that is idle."""
        trial, children = np.arange(self._trials), [o for o in unknown if set(o.links) & set(shares)]
        own_plays = [self.full_plays(o.start, o.direction) for o in children]
        shares = {key: one[np.concatenate([np.arange(len(one)), *own_plays])] for key, one in shares.items()}
        for number, child in enumerate(children, start=PLAYS):
            for key in set(child.links) & set(shares):
                shares[key][number * self._trials + trial] = 0
        for o in sorted(unknown, key=lambda o: o.start):
            for key in o.links:
                shares[o.key][shares[key].any(axis=1) if key in shares else key in activated] = 0
        return shares

    def _draws(self, number: int, stream: int) -> Floats:
        return np.random.default_rng((*self._seed, number, stream)).random((self._trials, 3)).T

    def _draw_roles(self, start: datetime) -> Indices:
        """By [play of a trial, trial]."""
        period = _number(start)
        hourly, random = (
            _ORDERS[(self._draws(number, stream)[0] * len(_ORDERS)).astype(int)].T
            for number, stream in ((period // 4, _HOURLY), (period, _RANDOM))
        )
        steady = np.arange(PLAYS)[:, None]
        alternating = steady[[1, 0, 2]] if period % 2 else steady
        return np.asarray(np.choose(self._moves, (steady, alternating, hourly, random)))

    def _draw_shares(
        self,
        start: datetime,
        direction: Direction,
        direct: bool,
        both_ways: bool,
        sole: bool,
        is_candidate: bool,
    ) -> Shares:
        roles, minute = self._roles(start), np.arange(PERIOD_MIN * (1 + direct))
        side, when, depth = self._draws(_number(start), 0)
        leads: Flags = (side < 0.5) == (direction is Direction.UP)
        early = minute < 1 + (when * (PERIOD_MIN - 1)).astype(int)[:, None]
        swing = early == leads[:, None] if both_ways else leads[:, None] & ~early & direct
        partial = (leads * (0.2 + 0.79 * depth))[:, None]
        spare = np.choose(self._spare[:, None], (swing, partial, is_candidate))
        whole = (roles == _ROLES[direction]) | (sole & self._takes_either & (roles != _SPARE))
        shares = np.where((roles == _SPARE)[:, :, None], spare, whole[:, :, None])
        return np.asarray(shares.reshape(-1, len(minute)), np.float32)


def _number(start: datetime) -> int:
    return int(start.timestamp() // PERIOD.total_seconds()) % 2**32
