"""How much power can be promised for one period, given what the fleet has already promised."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import count

import numpy as np

from vbflex.engine.assumptions import Assumptions
from vbflex.engine.confidence import allowed_failures, required_trials, trials_and_failures
from vbflex.engine.devices import Devices, Flags, Indices
from vbflex.engine.models import MODELS
from vbflex.engine.search import guaranteed_power_kw
from vbflex.engine.simulator import Extra, Trials
from vbflex.engine.threads import in_order, side_by_side, thread_count
from vbflex.flexibility.evaluator import CandidateEvaluator
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import ACTIVATION_STREAM, Outlook
from vbflex.flexibility.patterns import Patterns
from vbflex.flexibility.scenario import Scenario
from vbflex.flexibility.tracking import REBOUND_MIN
from vbflex.markets.terms import Direction
from vbflex.times import MINUTE, PERIOD

_STEADYING_FAILURES = 4
_MOST_DEVICES_TO_STEADY = 50_000  # beyond this, more trials could cost a run its gate


def assumptions_behind(
    assumptions: Assumptions, devices: int, candidates: Sequence[Obligation], standing: Sequence[Obligation]
) -> Assumptions:
    """With more trials than the fewest for one period that follows other bids, unless their number is set.

    Earlier calls add up a weather error, so the one worst trial would decide, and the power would move with the seed.
    More trials may have a few failures, which shows the same risk with the same confidence.
    """
    behind = len({candidate.start for candidate in candidates}) == 1 and any(
        o.volume_kw and o.start < candidates[0].start and within_rebound(candidates[0], o) for o in standing
    )
    if assumptions.trials or not (behind and assumptions.carry_over and devices <= _MOST_DEVICES_TO_STEADY):
        return assumptions
    return allowing_failures(assumptions, _STEADYING_FAILURES)


def allowing_failures(assumptions: Assumptions, failures: int) -> Assumptions:
    """With the fewest trials that show the risk although so many of them fail."""
    risk, confidence = assumptions.risk, assumptions.confidence
    enough = (
        n
        for n in count(required_trials(risk, confidence))
        if allowed_failures(n, risk, confidence) >= failures
    )
    return replace(assumptions, trials=next(enough))


class Sizer:
    """MC&ESB for the periods of one outlook."""

    def __init__(self, outlook: Outlook, trials: Trials) -> None:
        self.outlook, self._trials = outlook, trials
        self.trial_count, self._allowed = trials_and_failures(outlook.assumptions)
        self.at_risk = outlook.assumptions.risk * self.trial_count  # the failures of a bid that just holds
        self._most_kw = most_power_kw(outlook.devices)
        self._patterns = Patterns(self.trial_count, (*outlook.seed, ACTIVATION_STREAM))

    def failures(self, standing: Sequence[Obligation]) -> dict[str, int]:
        """By key, in how many trials each obligation fails. Every trial calls it, unless a link rules it out."""
        if self.outlook.assumptions.carry_over:
            return self._failures_from(self.outlook.origin, standing)
        counts: dict[str, int] = {}
        for start in sorted({o.start for o in standing}):
            self.reach(start, ())
            counts |= self._failures_from(start, [o for o in standing if o.start == start])
        return counts

    def reach(self, start: datetime, standing: Sequence[Obligation]) -> None:
        """Simulate up to a period once, for all the questions about it. Periods are cheapest taken in order."""
        if (minute := self.outlook.minute_of(start)) > 0:
            scenario = self._scenario(self._relevant(standing, start), start)
            self._trials.checkpoint(scenario.targets(), minute, np.arange(scenario.plays))

    def evaluator(
        self, candidate: Obligation, standing: Sequence[Obligation], also_protected: Sequence[Obligation] = ()
    ) -> CandidateEvaluator:
        """It protects the obligations that start before the candidate's rebound is over, and any that are named.

        In the candidate's own minutes and direction, power counts as taken until its release has been confirmed.
        """
        standing = [
            replace(o, volume_kw=max(o.volume_kw, o.unconfirmed_kw)) if competes(o, candidate) else o
            for o in self._relevant(standing, candidate.start)
        ]
        protected = [o for o in standing if within_rebound(o, candidate) or o in also_protected]
        end = self._period_end(max(o.end for o in (*protected, candidate)))
        scenario = self._scenario([o for o in standing if o.start < end], end, candidate)
        window = scenario.window(candidate)
        baseline_kw = self.outlook.baseline_kw[window.start : window.stop]
        limit_kw = (
            baseline_kw.min() if candidate.direction is Direction.UP else self._most_kw - baseline_kw.max()
        )
        error_c = self.outlook.forecasts[0].errors_at(np.array([window.stop - 1]))[:, 0]
        strangest = np.argsort(-np.abs(np.broadcast_to(error_c, self.trial_count)), kind="stable")
        protected = [o for o in protected if o in scenario.standing]
        return CandidateEvaluator(
            self._trials, scenario, candidate, protected, max(0.0, float(limit_kw)), strangest
        )

    def guaranteed_kw(self, evaluator: CandidateEvaluator, cap_kw: float = np.inf) -> float:
        limit_kw, tolerance_kw = min(evaluator.limit_kw, cap_kw), self.outlook.assumptions.tolerance_kw

        def supplies(power_kw: float, places: Indices) -> Flags:
            return evaluator(power_kw, evaluator.order[places])

        return guaranteed_power_kw(supplies, self.trial_count, limit_kw, tolerance_kw, self._spare(evaluator))

    def holds(self, evaluator: CandidateEvaluator, power_kw: float) -> bool:
        """The trials are taken in growing batches, so that a power that fails is soon known to."""
        spare, edges = self._spare(evaluator), [2**k for k in range(2, self.trial_count.bit_length(), 2)]
        for trials in np.split(evaluator.order, edges):
            if (spare := spare - int((~evaluator(power_kw, trials)).sum())) < 0:
                return False
        return True

    def harmed_later(
        self, candidate: Obligation, standing: Sequence[Obligation], power_kw: float
    ) -> list[Obligation]:
        """The obligations beyond the candidate's rebound that this power still makes worse."""
        later = [
            o
            for o in self._relevant(standing, candidate.start)
            if o.volume_kw and o.start > candidate.start and not within_rebound(o, candidate)
        ]
        if not later:
            return []
        assumed = self.outlook.assumptions
        trials = required_trials(assumed.risk, assumed.confidence)
        _, harmed = self.evaluator(candidate, standing, later).effects(
            power_kw, trials, assumed.risk * trials / 2
        )
        return [o for o in harmed if o in later]

    def each_alone(self, starts: Sequence[datetime]) -> Iterator[dict[Direction, float]]:
        """The guaranteed power in both directions of each period, if nothing else is asked of the fleet.

        Where the fleet is small enough to copy, each period gets a thread of its own, and none waits for another.
        """

        def evaluators(start: datetime, branched: bool = False) -> list[CandidateEvaluator]:
            self.reach(start, ())
            both = [self.evaluator(Obligation("", "", start, direction), ()) for direction in Direction]
            exact = (
                len(self.outlook.forecasts[0].errors_c) == 1
            )  # then only their states set the trials apart
            need = self._trials.neediness(np.arange(self.trial_count)) if exact else None
            trials = (branched and self._trials.branch()) or self._trials
            for one in both:
                one.trials = trials
                one.order = (
                    one.order if need is None else np.argsort(one.direction.sign * need, kind="stable")
                )
            return both

        if len(starts) >= 4 * thread_count() and self._trials.branch():
            periods = (evaluators(start, branched=True) for start in starts)
            powers_kw = in_order(lambda both: [self.guaranteed_kw(one) for one in both], periods)
        else:
            powers_kw = (side_by_side(self.guaranteed_kw, evaluators(start)) for start in starts)
        return (dict(zip(Direction, both, strict=True)) for both in powers_kw)

    def _failures_from(self, first: datetime, standing: Sequence[Obligation]) -> dict[str, int]:
        end = max(self.outlook.origin, *(o.end for o in standing))
        scenario = self._scenario(standing, end)
        minutes = range(max(self.outlook.minute_of(first), 0), self.outlook.minute_of(end))
        nothing = Extra(range(minutes.start, minutes.start))
        failed = self._trials.failures(scenario.targets(), nothing, np.arange(scenario.plays))
        counts = dict.fromkeys((o.key for o in standing), 0)
        for o in scenario.standing:
            own = range(
                max(scenario.window(o).start, minutes.start), max(scenario.window(o).stop, minutes.start)
            )
            missed = failed[:, own.start - minutes.start : own.stop - minutes.start] & scenario.judged(
                [o], own
            )
            counts[o.key] = int(scenario.by_trial(missed).any(axis=1).sum())
        return counts

    def _spare(self, evaluator: CandidateEvaluator) -> int:
        """How many trials a candidate may fail: those that the protected obligations have not used up."""
        return self._allowed and max(0, self._allowed - evaluator.worst_without())

    def _scenario(
        self, standing: Sequence[Obligation], end: datetime, candidate: Obligation | None = None
    ) -> Scenario:
        return Scenario(self.outlook, self._patterns, self.trial_count, standing, end, candidate)

    def _period_end(self, instant: datetime) -> datetime:
        return instant + (self.outlook.first_period - instant) % PERIOD

    def _relevant(self, standing: Sequence[Obligation], start: datetime) -> Sequence[Obligation]:
        """The paper takes each period alone. Even so, the same power is never offered twice."""
        return standing if self.outlook.assumptions.carry_over else [o for o in standing if o.start == start]


def most_power_kw(devices: Devices) -> float:
    return float(
        (devices.rated_power_kw * np.array([model.peak_power for model in MODELS])[devices.model]).sum()
    )


def within_rebound(later: Obligation, cause: Obligation) -> bool:
    """Whether a call of `cause` can still be felt in some minute of `later`."""
    return cause.start < later.end and later.start < cause.end + REBOUND_MIN * MINUTE


def competes(one: Obligation, other: Obligation) -> bool:
    """Whether two markets could ask for the same power at the same time."""
    return one.market != other.market and one.direction is other.direction and one.shares_minutes_with(other)
