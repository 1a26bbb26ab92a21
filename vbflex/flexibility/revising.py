"""Fits promises that have been made to a new outlook: lowers those that fail, and raises those that can be."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import groupby

from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.planning import BidRequest, Sized, size
from vbflex.flexibility.sizing import Sizer, competes, within_rebound
from vbflex.markets.rules import MarketRules
from vbflex.markets.terms import Direction


@dataclass(frozen=True)
class Promise:
    """An obligation whose gate is open."""

    obligation: Obligation
    rules: MarketRules
    gate: datetime
    backs_capacity: bool  # it has been sold already, so other open bids yield to it
    highest_kw: float  # to which it may be raised

    @property
    def rank(self) -> tuple[object, ...]:
        """Whose claim comes first."""
        o = self.obligation
        return not self.backs_capacity, o.start, self.gate, o.market, o.direction is Direction.DOWN


@dataclass(frozen=True)
class Revision:
    sized: Sized
    obligation: Obligation  # with its new volume
    faced: Sequence[Obligation]  # what it was sized against


def crowded(promise: Promise, standing: Sequence[Obligation]) -> bool:
    """Whether another market may still hold power of this bid's minutes that we have taken back."""
    own = promise.obligation
    return bool(own.volume_kw) and any(competes(o, own) and o.unconfirmed_kw > o.volume_kw for o in standing)


def lowered(
    sizer: Sizer,
    closed: Sequence[Obligation],
    promises: Sequence[Promise],
    troubled: Collection[str],
    rebased: Collection[datetime],
) -> Iterator[Revision]:
    """Each promise in its turn keeps what it can, on top of the closed obligations and of those before it.

    Only a promise that could have a part in the trouble is tried. Those in the `rebased` periods have a new baseline,
    so they are revised even if they keep their volume.
    """
    standing = [*closed, *(promise.obligation for promise in promises)]
    firm = [*closed, *(promise.obligation for promise in promises if promise.backs_capacity)]
    firm_in_trouble = [o for o in firm if o.key in troubled]
    kept, changed = list(closed), list[Obligation]()
    for promise in sorted(promises, key=lambda promise: promise.rank):
        own = promise.obligation
        suspect = (
            own.key in troubled
            or crowded(promise, standing)
            or any(within_rebound(o, own) for o in firm_in_trouble)
            or any(within_rebound(own, o) for o in changed)
        )
        if own.volume_kw and (suspect or own.start in rebased):
            sizer.reach(own.start, kept)
            if own.start in rebased or not _still_holds(sizer, own, kept):
                revision = _resized(sizer, promise, kept, own.volume_kw)
                changed += [own] if revision.obligation.volume_kw < own.volume_kw else []
                if own.start in rebased or revision.obligation.volume_kw < own.volume_kw:
                    own = revision.obligation
                    yield revision
        kept.append(own)


def raised(
    sizer: Sizer, closed: Sequence[Obligation], promises: Sequence[Promise], rebased: Collection[datetime]
) -> Iterator[Revision]:
    """Each promise in its turn takes back what it can. Power that was given up has no claim before any other bid.

    In a `rebased` period a rise moves the baseline, so it is made only if the period's other bids hold on that too.
    """
    standing = {o.key: o for o in (*closed, *(promise.obligation for promise in promises))}
    ranked = sorted(promises, key=lambda promise: promise.rank)
    for _, group in groupby(ranked, lambda promise: (promise.backs_capacity, promise.obligation.start)):
        period, tried, revisions = list(group), dict(standing), []
        start = period[0].obligation.start
        if not any(promise.highest_kw > promise.obligation.volume_kw for promise in period):
            continue
        sizer.reach(start, list(tried.values()))
        for promise in period:
            if revision := _risen(sizer, promise, tried):
                tried[promise.obligation.key] = revision.obligation
                revisions.append(revision)
        if revisions and start in rebased:
            beside = [p for p in promises if p.obligation.start == start and p.obligation.volume_kw]
            revisions += [
                _resized(sizer, p, _without(tried, p), p.obligation.volume_kw)
                for p in beside
                if tried[p.obligation.key] is standing[p.obligation.key]
            ]
        if all(r.obligation.volume_kw >= standing[r.obligation.key].volume_kw for r in revisions):
            standing |= {r.obligation.key: r.obligation for r in revisions}
            yield from revisions


def _still_holds(sizer: Sizer, own: Obligation, kept: Sequence[Obligation]) -> bool:
    failures, harmed = sizer.evaluator(own.as_candidate(), kept).effects(
        own.volume_kw, sizer.trial_count, sizer.at_risk / 2
    )
    return failures <= sizer.at_risk and not harmed


def _risen(sizer: Sizer, promise: Promise, standing: Mapping[str, Obligation]) -> Revision | None:
    """Most attempts fail, and two quick ones show that without a search."""
    own, rules, others = promise.obligation, promise.rules, _without(standing, promise)
    if promise.highest_kw <= own.volume_kw:
        return None
    next_kw = max(own.volume_kw + 1000 * rules.step_mw, rules.shortfall_kw(0))
    evaluator = sizer.evaluator(own.as_candidate(), others)
    if not any(sizer.holds(evaluator, kw) for kw in sorted({next_kw, promise.highest_kw})):
        return None
    revision = _resized(sizer, promise, others, promise.highest_kw)
    return revision if revision.obligation.volume_kw > own.volume_kw else None


def _resized(sizer: Sizer, promise: Promise, others: Sequence[Obligation], cap_kw: float) -> Revision:
    own = promise.obligation
    sized = size(sizer, BidRequest(promise.rules, (), caps_kw={own.key: cap_kw}), others, own.as_candidate())
    volume_kw = round(1000 * promise.rules.volume_mw(sized.guaranteed_kw), 3)
    return Revision(sized, replace(own, volume_kw=volume_kw), list(others))


def _without(standing: Mapping[str, Obligation], promise: Promise) -> list[Obligation]:
    return [o for key, o in standing.items() if key != promise.obligation.key]
