"""Tries one candidate's power: does the fleet supply it, and does that cost another obligation its delivery?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vbflex.engine.devices import Flags, Indices
from vbflex.engine.simulator import Extra, Targets, Trials
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.scenario import Scenario, by_period
from vbflex.times import PERIOD_MIN


class Failure(NamedTuple):
    power_kw: float
    minute: int


class CandidateEvaluator:
    """A trial fails if the candidate does, or if a `protected` obligation does that would have held without it."""

    def __init__(
        self,
        trials: Trials,
        scenario: Scenario,
        candidate: Obligation,
        protected: Sequence[Obligation],
        limit_kw: float,
        order: Indices,
    ) -> None:
        self.trials, self.direction, self._scenario = trials, candidate.direction, scenario
        self.limit_kw = limit_kw  # what physics allows
        self.order = order  # trials, the likeliest to fail first: meeting the hardest early saves half a pass
        self.tightest: Failure | None = None  # at the smallest power that was seen to fail
        self.targets, self.window = scenario.targets(with_candidate=True), scenario.window(candidate)
        self._shares, self._minutes = (
            scenario.shares(candidate),
            range(self.window.start, self.targets.shape[1]),
        )
        self._own, self._others = (scenario.judged(some, self._minutes) for some in ([candidate], protected))
        self._protected = protected
        matters = self._own.any(axis=1) | (self._shares.any(axis=1) & self._others.any(axis=1))
        self._plays = np.where(matters, np.arange(scenario.plays), -1).reshape(-1, scenario.trials)
        self._tried_without = np.zeros(scenario.plays, bool)
        self._fails_anyway = np.zeros((scenario.plays, len(self._minutes) // PERIOD_MIN), bool)

    def __call__(self, power_kw: float, trials: Indices) -> Flags:
        """Which of these trials supply the power."""
        plays, failed = self._run(power_kw, trials)
        blamed, others = failed & self._own[plays], failed & self._others[plays]
        if len(suspects := np.flatnonzero(others.any(axis=1) & ~blamed.any(axis=1))):
            blamed[suspects] = others[suspects] & ~self._without(plays[suspects]).repeat(PERIOD_MIN, axis=1)
        if not blamed.any():
            return np.ones(len(trials), bool)
        if self.tightest is None or power_kw < self.tightest.power_kw:
            self.tightest = Failure(power_kw, self.window.start + int(blamed.any(axis=0).argmax()))
        supplied = np.ones(self._scenario.trials, bool)
        supplied[plays[blamed.any(axis=1)] % len(supplied)] = False
        return supplied[trials]

    def full_call(self) -> Targets:
        """The targets of a play of the first trial that calls the candidate in full."""
        play = next(
            play for play in self._plays[:, 0] if self._own[play, : len(self.window)].all() and play >= 0
        )
        return np.asarray(self.targets[[play % len(self.targets)]])

    def worst_without(self) -> int:
        """In how many trials the weakest protected period fails, even without the candidate."""
        if not self._others.any():
            return 0
        return int(self._scenario.by_trial(self._without(np.arange(self._scenario.plays))).sum(axis=0).max())

    def effects(self, power_kw: float, trials: int, by_chance: float) -> tuple[int, list[Obligation]]:
        """In how many of the first `trials` the candidate fails, and the obligations that it makes clearly worse.

        Any change to the fleet draws a later bid's luck again. So that bid must fail in more trials than `by_chance`,
        and in over twice as many as it does without the candidate.
        """
        scenario = self._scenario
        plays, failed = self._run(power_kw, np.arange(trials))

        def trials_with(flags: Flags) -> Indices:
            every = np.zeros((scenario.plays, *flags.shape[1:]), bool)
            every[plays] = flags
            return np.asarray(scenario.by_trial(every).sum(axis=0))

        own = int(trials_with(np.asarray((failed & self._own[plays]).any(axis=1))))
        counts = trials_with(by_period(failed & self._others[plays]))
        if (worse := counts > by_chance).any():
            worse &= counts > 2 * trials_with(self._without(plays))
        minutes = self.window.start + PERIOD_MIN * np.flatnonzero(worse)
        return own, [o for o in self._protected if any(minute in scenario.window(o) for minute in minutes)]

    def _run(self, power_kw: float, trials: Indices) -> tuple[Indices, Flags]:
        plays = self._plays[:, trials].T.ravel()
        plays, extra = plays[plays >= 0], Extra(self.window, self.direction.sign * power_kw, self._shares)
        return plays, self.trials.failures(self.targets, extra, plays)

    def _without(self, plays: Indices) -> Flags:
        """By [play, period]: where a protected obligation fails although the candidate is not called."""
        if len(new := plays[~self._tried_without[plays]]):
            nothing = Extra(range(self.window.start, self.window.start))
            failed = self.trials.failures(self._scenario.targets(), nothing, new)
            self._fails_anyway[new], self._tried_without[new] = by_period(failed & self._others[new]), True
        return self._fails_anyway[plays]
