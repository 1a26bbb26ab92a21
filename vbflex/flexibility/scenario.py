"""Obligations as the kernel takes them: a target for each play and minute."""

from collections.abc import Iterable, Sequence
from datetime import datetime

import numpy as np

from vbflex.engine.devices import Flags
from vbflex.engine.layout import UNMANAGED
from vbflex.engine.simulator import Targets
from vbflex.flexibility.obligations import Obligation, called_kw
from vbflex.flexibility.outlook import Outlook
from vbflex.flexibility.patterns import Patterns, Shares
from vbflex.times import PERIOD_MIN


class Scenario:
    """What each play asks of the fleet, from the snapshot until `end`."""

    def __init__(
        self,
        outlook: Outlook,
        patterns: Patterns,
        trials: int,
        standing: Sequence[Obligation],
        end: datetime,
        candidate: Obligation | None = None,
    ) -> None:
        self._outlook, self._candidate, self.trials = outlook, candidate, trials
        self.standing = [o for o in standing if o.volume_kw or o.calls]
        uncertain = any(not o.calls for o in self.standing)
        self._shares = patterns.shares(self.standing, candidate) if uncertain else {}
        self.plays = max((len(shares) for shares in self._shares.values()), default=trials)
        minutes = outlook.minute_of(end)
        # What the real fleet needs beyond its model, the model's devices have to make up for.
        self._level_w = _watts(outlook.baseline_kw[:minutes] - outlook.unmodelled_kw[:, :minutes])
        self._targets = np.full((self.plays if uncertain else len(self._level_w), minutes), UNMANAGED)
        for obligation in self.standing:
            self._add(self._targets, obligation)

    def targets(self, with_candidate: bool = False) -> Targets:
        """The candidate's minutes are managed, but its power is left for the search to add."""
        if not (with_candidate and self._candidate):
            return self._targets
        targets = self._targets.copy()
        self._add(targets, self._candidate)
        return targets

    def window(self, obligation: Obligation) -> range:
        return range(self._outlook.minute_of(obligation.start), self._outlook.minute_of(obligation.end))

    def shares(self, obligation: Obligation) -> Shares:
        """One row stands for all plays."""
        if obligation.calls:
            return np.asarray(~np.isnan(self._known_kw(obligation)), np.float32)
        return self._shares.get(obligation.key, np.ones((1, obligation.minutes), np.float32))

    def judged(self, obligations: Iterable[Obligation], minutes: range) -> Flags:
        """By [play, minute]: where one of these is called in full. A partial call only wears the fleet."""
        judged = np.zeros((self.plays, len(minutes)), bool)
        for obligation in obligations:
            there, own = _overlap(minutes, self.window(obligation))
            judged[:, there] |= self.shares(obligation)[:, own] == 1
        return judged

    def by_trial(self, flags: Flags) -> Flags:
        """From [play, ...] to [trial, ...]: whether it is so in any of a trial's plays."""
        return np.asarray(flags.reshape(len(flags) // self.trials, self.trials, *flags.shape[1:]).any(axis=0))

    def _known_kw(self, obligation: Obligation) -> np.ndarray:
        calls = ((obligation.direction, call) for call in obligation.calls)
        return called_kw(calls, obligation.start, len(self.window(obligation)))[None]

    def _add(self, targets: Targets, obligation: Obligation) -> None:
        there, own = _overlap(range(targets.shape[1]), self.window(obligation))
        shares = self.shares(obligation)[:, own]
        if obligation.calls:
            request_kw = np.nan_to_num(self._known_kw(obligation)[:, own])
        else:
            request_kw = np.float64(obligation.direction.sign * obligation.volume_kw) * shares
        block, level_w = (
            targets[:, there],
            self._level_w[:, there][np.arange(len(targets)) % len(self._level_w)],
        )
        np.copyto(block, np.where(block == UNMANAGED, level_w, block) + _watts(request_kw), where=shares > 0)


def by_period(flags: Flags) -> Flags:
    """From [play, minute] to [play, period]."""
    return np.asarray(flags.reshape(len(flags), flags.shape[1] // PERIOD_MIN, PERIOD_MIN).any(axis=2))


def _watts(power_kw: np.ndarray) -> Targets:
    return np.asarray(np.round(power_kw * 1000), np.int64)


def _overlap(one: range, other: range) -> tuple[slice, slice]:
    """The minutes that two spans share, as counted from the start of each."""
    first = max(one.start, other.start)
    end = max(first, min(one.stop, other.stop))
    return slice(first - one.start, end - one.start), slice(first - other.start, end - other.start)
