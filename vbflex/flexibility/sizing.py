"""How much power can be promised for one period, given what the fleet has already promised."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from vbflex.engine.confidence import trials_and_failures
from vbflex.engine.devices import Flags, Indices
from vbflex.engine.layout import NEVER, UNMANAGED
from vbflex.engine.models import MODELS
from vbflex.engine.search import guaranteed_power_kw
from vbflex.engine.simulator import Simulator, Targets, Trials, targets_w
from vbflex.engine.threads import in_order, side_by_side, thread_count
from vbflex.flexibility.obligations import Activations, Obligation
from vbflex.flexibility.outlook import ACTIVATION_STREAM, Outlook
from vbflex.markets.terms import Direction
from vbflex.times import PERIOD_MIN


class Failure(NamedTuple):
    power_kw: float
    trial: int
    minute: int


@dataclass(frozen=True)
class Lapse:
    """In one trial, the fleet gives up an obligation from a minute to the end of its period."""

    trial: int
    minute: int
    since: datetime  # the first period that was sized knowing this


@dataclass
class CandidateEvaluator:
    """The evaluator of one candidate: which trials supply a power and still meet every obligation?"""

    trials: Trials
    targets: Targets
    window: range
    direction: Direction
    limit_kw: float  # what physics allows
    order: Indices  # trials, the likeliest to fail first: meeting the hardest early saves half a pass
    tightest: Failure | None = None  # at the smallest power that was seen to fail

    def __call__(self, power_kw: float, chosen: Indices) -> Flags:
        failed_at = self.trials.first_failures(
            self.targets, self.window, self.direction.sign * power_kw, chosen
        )
        if failed_at.min() != NEVER and (self.tightest is None or power_kw < self.tightest.power_kw):
            self.tightest = Failure(power_kw, int(chosen[failed_at.argmin()]), int(failed_at.min()))
        return np.asarray(failed_at == NEVER)


class Sizer:
    """MC&ESB for the periods of one outlook."""

    def __init__(self, outlook: Outlook, trials: Trials, lapses: Sequence[Lapse] = ()) -> None:
        self.outlook, self._trials, self.lapses = outlook, trials, list(lapses)
        self._beyond_excuse = False
        self.trial_count, self.failures = trials_and_failures(outlook.assumptions)
        peak = np.array([model.peak_power for model in MODELS])[outlook.devices.model]
        self._most_kw = float((outlook.devices.rated_power_kw * peak).sum())
        self._activations = Activations(outlook.origin, self.trial_count, (*outlook.seed, ACTIVATION_STREAM))

    def targets(
        self, standing: Sequence[Obligation], end: datetime, candidate: Obligation | None = None
    ) -> Targets:
        minutes = self.outlook.minute_of(end)
        request_kw = self._activations.requests_kw(standing, minutes, candidate)
        # What the real fleet needs beyond its model, the model's devices have to make up for.
        wanted_kw = self.outlook.baseline_kw[:minutes] + request_kw
        targets = targets_w(wanted_kw - self.outlook.unmodelled_kw[:, :minutes])
        if self.lapses:
            targets = np.array(np.broadcast_to(targets, (self.trial_count, minutes)), order="C")
        window = self._activations.window(candidate) if candidate else range(0)
        for lapse in self.lapses:
            if lapse.minute not in window:
                targets[lapse.trial, lapse.minute : self._period_end(lapse.minute)] = UNMANAGED
        return targets

    def first_failures(self, standing: Sequence[Obligation], trials: Indices | None = None) -> Indices:
        """For each trial, the first minute at which the standing obligations alone cannot be met."""
        targets = self.targets(standing, max(o.end for o in standing))
        return self._trials.first_failures(
            targets, range(0), 0.0, np.arange(self.trial_count) if trials is None else trials
        )

    def excuse(self, failure: Failure | None, standing: Sequence[Obligation], since: datetime) -> bool:
        """If a candidate's failure would have happened without it, stop holding such failures against candidates.

        A bid that was promised at its limit fails a few fresh trials, and each would otherwise rule out every
        new bid. Those trials still test the candidate and all other obligations. A period that fails more often
        than the risk allows is not excused. Returns whether anything changed.
        """
        if not (failure and standing and self.outlook.assumptions.carry_over) or self._beyond_excuse:
            return False
        if self.first_failures(standing, np.array([failure.trial]))[0] > failure.minute:
            return False
        known, trials = len(self.lapses), np.arange(self.trial_count)
        while len(trials):
            failed_at = self.first_failures(standing, trials)
            trials, minutes = trials[failed_at != NEVER], failed_at[failed_at != NEVER]
            self.lapses += [Lapse(int(t), int(m), since) for t, m in zip(trials, minutes, strict=True)]
            by_period = Counter(self._period_end(lapse.minute) for lapse in self.lapses)
            if max(by_period.values()) > max(1, self.outlook.assumptions.risk * self.trial_count):
                self._beyond_excuse = True
                del self.lapses[known:]
                return False
        return True

    def reach(self, start: datetime, standing: Sequence[Obligation]) -> None:
        """Simulate up to a period once, for all the questions about it. Periods are cheapest taken in order."""
        if (minute := self.outlook.minute_of(start)) > 0:
            self._trials.checkpoint(
                self.targets(self._relevant(standing, start), start), minute, np.arange(self.trial_count)
            )

    def question(self, candidate: Obligation, standing: Sequence[Obligation]) -> CandidateEvaluator:
        standing = self._relevant(standing, candidate.start)
        window = self._activations.window(candidate)
        targets = self.targets(standing, max(o.end for o in (*standing, candidate)), candidate)
        baseline_kw = self.outlook.baseline_kw[window.start : window.stop]
        limit_kw = (
            baseline_kw.min() if candidate.direction is Direction.UP else self._most_kw - baseline_kw.max()
        )
        error_c = self.outlook.forecasts[0].errors_at(np.array([window.stop - 1]))[:, 0]
        strangest = np.argsort(-np.abs(np.broadcast_to(error_c, self.trial_count)), kind="stable")
        return CandidateEvaluator(
            self._trials, targets, window, candidate.direction, max(0.0, float(limit_kw)), strangest
        )

    def guaranteed_kw(self, question: CandidateEvaluator, cap_kw: float = np.inf) -> float:
        limit_kw, tolerance_kw = min(question.limit_kw, cap_kw), self.outlook.assumptions.tolerance_kw

        def supplies(power_kw: float, places: Indices) -> Flags:
            return question(power_kw, question.order[places])

        return guaranteed_power_kw(supplies, self.trial_count, limit_kw, tolerance_kw, self.failures)

    def holds(self, question: CandidateEvaluator, power_kw: float) -> bool:
        return int((~question(power_kw, np.arange(self.trial_count))).sum()) <= self.failures

    def each_alone(self, starts: Sequence[datetime]) -> Iterator[dict[Direction, float]]:
        """The guaranteed power in both directions of each period, if nothing else is asked of the fleet.

        Where the fleet is small enough to copy, each period gets a thread of its own, and none waits for another.
        """

        def questions(start: datetime) -> list[CandidateEvaluator]:
            self.reach(start, ())
            asked = [self.question(Obligation("", "", start, direction), ()) for direction in Direction]
            if isinstance(self._trials, Simulator) and len(self.outlook.forecasts[0].errors_c) == 1:
                need = self._trials.neediness()  # in exact weather, only their states set the trials apart
                return [replace(q, order=np.argsort(q.direction.sign * need, kind="stable")) for q in asked]
            return asked

        def branched(start: datetime, simulator: Simulator) -> list[CandidateEvaluator]:
            asked, branch = questions(start), simulator.branch()
            return [replace(question, trials=branch or simulator) for question in asked]

        if (
            len(starts) >= 4 * thread_count()
            and isinstance(self._trials, Simulator)
            and self._trials.branch()
        ):
            periods = (branched(start, self._trials) for start in starts)
            powers_kw = in_order(lambda both: [self.guaranteed_kw(question) for question in both], periods)
        else:
            powers_kw = (side_by_side(self.guaranteed_kw, questions(start)) for start in starts)
        return (dict(zip(Direction, both, strict=True)) for both in powers_kw)

    def _period_end(self, minute: int) -> int:
        return minute + PERIOD_MIN - (minute - self.outlook.minute_of(self.outlook.first_period)) % PERIOD_MIN

    def _relevant(self, standing: Sequence[Obligation], start: datetime) -> Sequence[Obligation]:
        """The paper takes each period alone. Even so, the same power is never offered twice."""
        return standing if self.outlook.assumptions.carry_over else [o for o in standing if o.start == start]
