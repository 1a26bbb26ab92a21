"""How much power can be promised for one period, given what the fleet has already promised."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from vbflex.engine.confidence import trials_and_failures
from vbflex.engine.devices import Flags, Indices
from vbflex.engine.layout import NEVER
from vbflex.engine.search import guaranteed_power_kw
from vbflex.engine.simulator import Targets, Trials, side_by_side, targets_w
from vbflex.markets.obligations import Activations, Obligation
from vbflex.markets.outlook import ACTIVATION_STREAM, Outlook
from vbflex.markets.terms import Direction
from vbflex.times import MINUTE


@dataclass
class Question:
    """The evaluator of one candidate: which trials supply a power and still meet every obligation?"""

    trials: Trials
    targets: Targets
    window: range
    direction: Direction
    limit_kw: float  # what physics allows
    tightest: tuple[float, int] | None = (
        None  # the smallest power seen to fail, and the minute at which it did
    )

    def __call__(self, power_kw: float, chosen: Indices) -> Flags:
        failed_at = self.trials.first_failures(
            self.targets, self.window, self.direction.sign * power_kw, chosen
        )
        if failed_at.min() != NEVER and (self.tightest is None or power_kw < self.tightest[0]):
            self.tightest = (power_kw, int(failed_at.min()))
        return np.asarray(failed_at == NEVER)


class Sizer:
    """MC&ESB for the periods of one outlook."""

    def __init__(self, outlook: Outlook, trials: Trials) -> None:
        self.outlook, self._trials = outlook, trials
        self.trial_count, self.failures = trials_and_failures(outlook.assumptions)
        self._rated_kw = float(outlook.devices.rated_power_kw.sum())
        self._activations = Activations(outlook.origin, self.trial_count, (*outlook.seed, ACTIVATION_STREAM))

    def targets(
        self, standing: Sequence[Obligation], end: datetime, candidate: Obligation | None = None
    ) -> Targets:
        minutes = self.outlook.minute_of(end)
        return targets_w(
            self.outlook.baseline_kw[:minutes] + self._activations.requests_kw(standing, minutes, candidate)
        )

    def first_failures(self, standing: Sequence[Obligation]) -> Indices:
        """For each trial, the first minute at which the standing obligations alone cannot be met."""
        targets = self.targets(standing, max(o.end for o in standing))
        return self._trials.first_failures(targets, range(0), 0.0, np.arange(self.trial_count))

    def reach(self, start: datetime, standing: Sequence[Obligation]) -> None:
        """Simulate up to a period once, for all the questions about it. Periods are cheapest taken in order."""
        if (minute := self.outlook.minute_of(start)) > 0:
            self._trials.checkpoint(
                self.targets(self._relevant(standing, start), start), minute, np.arange(self.trial_count)
            )

    def question(self, candidate: Obligation, standing: Sequence[Obligation]) -> Question:
        standing = self._relevant(standing, candidate.start)
        window = self._activations.window(candidate)
        targets = self.targets(standing, max(o.end for o in (*standing, candidate)), candidate)
        baseline_kw = self.outlook.baseline_kw[window.start : window.stop]
        limit_kw = (
            baseline_kw.min() if candidate.direction is Direction.UP else self._rated_kw - baseline_kw.max()
        )
        return Question(self._trials, targets, window, candidate.direction, max(0.0, float(limit_kw)))

    def guaranteed_kw(self, question: Question, cap_kw: float = np.inf) -> float:
        limit_kw, tolerance_kw = min(question.limit_kw, cap_kw), self.outlook.assumptions.tolerance_kw
        # The strangest weather is usually the hardest trial, and meeting it first saves half a pass.
        error_c = self.outlook.forecasts[0].errors_at(np.array([question.window.stop - 1]))[:, 0]
        order = np.argsort(-np.abs(np.broadcast_to(error_c, self.trial_count)), kind="stable")

        def supplies(power_kw: float, places: Indices) -> Flags:
            return question(power_kw, order[places])

        return guaranteed_power_kw(supplies, self.trial_count, limit_kw, tolerance_kw, self.failures)

    def holds(self, question: Question, power_kw: float) -> bool:
        return int((~question(power_kw, np.arange(self.trial_count))).sum()) <= self.failures

    def alone(self, start: datetime) -> dict[Direction, float]:
        """The guaranteed power in both directions of a period, if nothing else is asked of the fleet."""
        self.reach(start, ())
        questions = [self.question(Obligation("", "", start, direction), ()) for direction in Direction]
        return dict(zip(Direction, side_by_side(self.guaranteed_kw, questions), strict=True))

    def binding_time(self, question: Question) -> datetime | None:
        """When a little more power would first have failed."""
        return self.outlook.origin + question.tightest[1] * MINUTE if question.tightest else None

    def _relevant(self, standing: Sequence[Obligation], start: datetime) -> Sequence[Obligation]:
        """The paper takes each period alone. Even so, the same power is never offered twice."""
        return standing if self.outlook.assumptions.realistic else [o for o in standing if o.start == start]
