"""Sizes the bids of a fleet that holds a programme, in one pass through the periods.

Each bid is tried on the state that the bids before it have left, so a whole day is proved together.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from vbflex.engine.confidence import trials_and_failures
from vbflex.engine.devices import Flags, Indices
from vbflex.engine.lockstep import Moment
from vbflex.engine.search import Evaluator, bisect_suspects, guaranteed_power_kw
from vbflex.flexibility.evaluator import Failure
from vbflex.flexibility.held.walk import Failures, Place, Walk
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.planning import Sized
from vbflex.flexibility.sizing import competes, most_power_kw
from vbflex.markets.rules import MarketRules
from vbflex.markets.terms import Direction
from vbflex.times import PERIOD

MEMORY = timedelta(hours=2)  # after which a call is being bought back, and no longer weighs on other bids

_RETREAT = 0.6  # what a bid keeps each time that it is found to harm another


@dataclass(frozen=True)
class Claim:
    """A bid that is to be sized.

    Attributes:
        cap_kw: the volume to try. None is all that it can get.
        least_kw: what it has already, and keeps whatever happens.
        promised: its cap stands unless that is seen to fail beyond the risk.
    """

    candidate: Obligation
    cap_kw: float | None
    least_kw: float = 0.0
    promised: bool = False


def failure_counts(walk: Walk, standing: Sequence[Obligation], end: datetime) -> Counter[str]:
    """By key, in how many trials each bid fails before `end`."""
    counts = Counter[str]()
    for start, failures in _failures_from(walk, walk.beginning, standing):
        counts |= Counter({key: int(failed.sum()) for key, failed in failures.items()})
        if start + PERIOD >= end:
            break
    return counts


def _failures_from(
    walk: Walk, place: Place, bids: Sequence[Obligation]
) -> Iterator[tuple[datetime, Failures]]:
    """Period by period, for as long as the caller asks."""
    while True:
        failures, moment = walk.step(place, bids)
        yield place.start, failures
        place = walk.after(place, moment)


def supplier(walk: Walk, place: Place, others: Sequence[Obligation], candidate: Obligation) -> Evaluator:
    def supplies(power_kw: float, trials: Indices) -> Flags:
        return ~walk.fails(place, others, replace(candidate, volume_kw=power_kw), trials)

    return supplies


def limit_kw(walk: Walk, place: Place, direction: Direction) -> float:
    """What physics allows in any play."""
    programme_kw = place.programme_kw[:, 0]
    most_kw = most_power_kw(walk.outlook.devices)
    return max(0.0, float(programme_kw.max() if direction is Direction.UP else most_kw - programme_kw.min()))


def reachable_kw(walk: Walk, place: Place, others: Sequence[Obligation], candidate: Obligation) -> float:
    """The guaranteed power of one bid, in its own minutes."""
    assumed = walk.outlook.assumptions
    return guaranteed_power_kw(
        supplier(walk, place, others, candidate),
        walk.trials,
        limit_kw(walk, place, candidate.direction),
        assumed.tolerance_kw,
        trials_and_failures(assumed)[1],
    )


def with_unconfirmed(standing: Sequence[Obligation], candidates: Sequence[Obligation]) -> list[Obligation]:
    """In the minutes and direction of a candidate, power counts as taken until its release has been confirmed."""
    return [
        replace(o, volume_kw=o.unconfirmed_kw)
        if o.unconfirmed_kw > o.volume_kw and any(competes(o, candidate) for candidate in candidates)
        else o
        for o in standing
    ]


class Sweep:
    """The claims are of one market."""

    def __init__(
        self, walk: Walk, rules: MarketRules, standing: Sequence[Obligation], claims: Sequence[Claim]
    ) -> None:
        self._walk, self._rules, self._claims = walk, rules, {claim.candidate.key: claim for claim in claims}
        self._standing = with_unconfirmed(standing, [claim.candidate for claim in claims])
        assumed = walk.outlook.assumptions
        self._allowed, self._at_risk = trials_and_failures(assumed)[1], assumed.risk * walk.trials
        self._guaranteed_kw: dict[str, float] = {}  # of the claims that got all that they could
        self._volumes_kw = {key: claim.cap_kw or 0.0 for key, claim in self._claims.items()}
        self._by_chance = self._at_risk / (1 if all(claim.promised for claim in claims) else 2)
        self._without: dict[datetime, Failures] = {}

    def run(self, progress: Callable[[int, int], None] | None = None) -> list[Sized]:
        starts = [claim.candidate.start for claim in self._claims.values()]
        first, last = min(starts), max(claim.candidate.end for claim in self._claims.values())
        end = min(max([last, *(o.end for o in self._standing if o.start < last + MEMORY)]), self._walk.end)
        trail = [self._walk.reach(first, self._standing)]
        least = [replace(claim.candidate, volume_kw=claim.least_kw) for claim in self._claims.values()]
        self._unclaimed = _failures_from(self._walk, trail[0], [*self._standing, *least])
        while True:
            place = trail[-1]
            failures, moment = self._settle(place)
            if culprits := self._culprits(place, failures):
                for claim in culprits:
                    self._lower(claim, _RETREAT * self._volumes_kw[claim.candidate.key])
                trail = [
                    kept for kept in trail if kept.start <= min(claim.candidate.start for claim in culprits)
                ]
                continue
            following, periods = place.start + PERIOD, math.ceil((end - first) / PERIOD)
            is_done = following >= end or (following > max(starts) and not self._movable(following))
            if progress:
                progress(periods if is_done else (following - first) // PERIOD, periods)
            if is_done:
                return [self._sized(claim) for claim in self._claims.values()]
            # A rewind can itself be rewound, so the first place always stays.
            recent = [kept for kept in trail[1:] if kept.start > place.start - MEMORY]
            trail = [trail[0], *recent, self._walk.after(place, moment)]

    def _settle(self, place: Place) -> tuple[Failures, Moment]:
        """Lower the period's own claims until they hold."""
        own = [claim for claim in self._claims.values() if claim.candidate.start == place.start]
        for claim in own:
            if claim.cap_kw is None and (key := claim.candidate.key) not in self._guaranteed_kw:
                others = [o for o in self._bids() if o.start < place.start or o.key not in self._claims]
                self._guaranteed_kw[key] = reachable_kw(self._walk, place, others, claim.candidate)
                self._volumes_kw[key] = self._rounded_kw(self._guaranteed_kw[key])
        while True:
            failures, moment = self._walk.step(place, self._bids())
            if not (failing := [claim for claim in own if self._fails(claim, failures)]):
                return failures, moment
            for claim in failing:
                key, step_kw = claim.candidate.key, 1000 * self._rules.step_mw
                supplies = supplier(
                    self._walk, place, [o for o in self._bids() if o.key != key], claim.candidate
                )
                steps = math.ceil(round(self._volumes_kw[key] / step_kw, 6))
                steps, _ = bisect_suspects(
                    supplies, np.flatnonzero(failures[key]), steps, step_kw, self._allowed
                )
                self._lower(claim, steps * step_kw)

    def _fails(self, claim: Claim, failures: Failures) -> bool:
        key, volume_kw = claim.candidate.key, self._volumes_kw[claim.candidate.key]
        allowed = self._at_risk if claim.promised and volume_kw == claim.cap_kw else self._allowed
        return volume_kw > claim.least_kw and key in failures and failures[key].sum() > allowed

    def _culprits(self, place: Place, failures: Failures) -> list[Claim]:
        """The claims that must yield: a direct bid that fails in its second period, or those that harm another bid.

        Any change to the fleet draws a later bid's luck again, so a failure or two are no harm.
        """
        movable = self._movable(place.start)
        if overrun := [claim for claim in movable if self._fails(claim, failures)]:
            return overrun
        sized = {claim.candidate.key for claim in movable}
        harmed = {
            o.direction
            for o in (self._bids() if movable else ())
            if o.key in failures
            and o.key not in sized
            and (count := failures[o.key].sum()) > self._by_chance
            and count > self._failures_unclaimed(place.start)[o.key].sum()
        }
        return [claim for claim in movable if claim.candidate.direction in harmed] or (
            movable if harmed else []
        )

    def _movable(self, start: datetime) -> list[Claim]:
        """The claims that weigh on a period, and have something to yield."""
        return [
            claim
            for key, claim in self._claims.items()
            if self._volumes_kw[key] > claim.least_kw and start - MEMORY < claim.candidate.start <= start
        ]

    def _failures_unclaimed(self, start: datetime) -> Failures:
        while start not in self._without:
            reached, failures = next(self._unclaimed)
            self._without[reached] = failures
        return self._without[start]

    def _bids(self) -> list[Obligation]:
        claimed = (
            replace(claim.candidate, volume_kw=self._volumes_kw[key]) for key, claim in self._claims.items()
        )
        return [*self._standing, *claimed]

    def _lower(self, claim: Claim, power_kw: float) -> None:
        self._volumes_kw[claim.candidate.key] = max(self._rounded_kw(power_kw), claim.least_kw)

    def _rounded_kw(self, power_kw: float) -> float:
        return round(1000 * self._rules.volume_mw(power_kw), 3)

    def _sized(self, claim: Claim) -> Sized:
        volume_kw, guaranteed_kw = (
            self._volumes_kw[claim.candidate.key],
            self._guaranteed_kw.get(claim.candidate.key),
        )
        minute = self._walk.outlook.minute_of(claim.candidate.start)
        if guaranteed_kw is not None and self._rounded_kw(guaranteed_kw) == volume_kw:
            return Sized(claim.candidate, guaranteed_kw, None, Failure(guaranteed_kw, minute))
        failure = None if volume_kw == claim.cap_kw else Failure(volume_kw, minute)
        return Sized(claim.candidate, volume_kw, volume_kw, failure)
