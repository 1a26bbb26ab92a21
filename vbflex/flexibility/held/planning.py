"""The bids of one run, and their revision by a check, for a fleet that holds a programme."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from itertools import groupby

from vbflex.engine.assumptions import Assumptions
from vbflex.engine.confidence import trials_and_failures
from vbflex.flexibility.held.battery import Battery
from vbflex.flexibility.held.planner import Option, planned_volumes_kw
from vbflex.flexibility.held.sweep import Claim, Sweep, failure_counts
from vbflex.flexibility.held.walk import Walk
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import Outlook
from vbflex.flexibility.planning import BidRequest, Sized
from vbflex.flexibility.revising import Promise, Revision
from vbflex.flexibility.sizing import allowing_failures

_DAILY_FAILURES = 9
_SCREEN = 3  # a check first plays one in so many trials


def assumptions_for_a_day(assumptions: Assumptions) -> Assumptions:
    """With more trials than the fewest, unless their number is set.

    In a few trials the weather turns so fast that no volume holds. One such trial would cost a period its bid.
    """
    return assumptions if assumptions.trials else allowing_failures(assumptions, _DAILY_FAILURES)


def plan_held(
    outlook: Outlook,
    request: BidRequest,
    standing: Sequence[Obligation],
    rivals: Sequence[Option] = (),
    progress: Callable[[int, int], None] | None = None,
) -> list[Sized]:
    """One period gets all that it can. A day gets what the planner proposes, with room left for better `rivals`."""
    candidates, starts = request.candidates, sorted({candidate.start for candidate in request.candidates})
    caps_kw = request.caps_kw
    if len(starts) > 1:
        options = [
            Option(c, request.rules, request.margins.get(c.key, 1.0), request.share) for c in candidates
        ]
        caps_kw = planned_volumes_kw(Battery(outlook, outlook.held, starts), [*options, *rivals], standing)
    claims = [Claim(candidate, caps_kw.get(candidate.key)) for candidate in candidates]
    return Sweep(Walk(outlook, [*standing, *candidates]), request.rules, standing, claims).run(progress)


def troubled(outlook: Outlook, standing: Sequence[Obligation]) -> list[str]:
    """The keys of the bids that fail beyond the risk. Fewer trials of a small sample clear most checks."""
    trials, risk = trials_and_failures(outlook.assumptions)[0], outlook.assumptions.risk
    bids = [o for o in standing if o.volume_kw]
    end, keys = max(o.end for o in bids), list[str]()
    for played, rough in ((trials // _SCREEN + 1, True), (trials, False)):
        counts = failure_counts(Walk(outlook, bids, played, rough), bids, end)
        if not (keys := [key for key, failures in counts.items() if failures > risk * played]):
            break
        end = max(o.end for o in bids if o.key in keys)
    return keys


def lowered(outlook: Outlook, closed: Sequence[Obligation], promises: Sequence[Promise]) -> list[Revision]:
    """Each market in its turn keeps what it can, on top of the closed bids and of the markets before it."""
    walk, kept, revisions = Walk(outlook, [*closed, *(p.obligation for p in promises)]), list(closed), []
    for market in _by_market(promises):
        if claims := [
            Claim(p.obligation.as_candidate(), p.obligation.volume_kw, promised=True)
            for p in market
            if p.obligation.volume_kw
        ]:
            revisions += _swept(walk, market, kept, claims)
        changed = {revision.obligation.key: revision.obligation for revision in revisions}
        kept += [changed.get(p.obligation.key, p.obligation) for p in market]
    return revisions


def raised(outlook: Outlook, closed: Sequence[Obligation], promises: Sequence[Promise]) -> list[Revision]:
    """Each market in its turn takes back what it can, without harm to any other bid."""
    standing, revisions = {o.key: o for o in (*closed, *(p.obligation for p in promises))}, []
    walk = Walk(outlook, list(standing.values()))
    for market in _by_market([p for p in promises if p.highest_kw > p.obligation.volume_kw]):
        claims = [Claim(p.obligation.as_candidate(), p.highest_kw, p.obligation.volume_kw) for p in market]
        revisions += _swept(
            walk, market, _others(standing.values(), {p.obligation.key for p in market}), claims
        )
        standing |= {revision.obligation.key: revision.obligation for revision in revisions}
    return revisions


def _swept(
    walk: Walk, market: Sequence[Promise], standing: Sequence[Obligation], claims: Sequence[Claim]
) -> list[Revision]:
    before = {p.obligation.key: p.obligation for p in market}
    sized = Sweep(walk, market[0].rules, standing, claims).run()
    after = [replace(before[one.candidate.key], volume_kw=one.guaranteed_kw) for one in sized]
    return [
        Revision(one, bid, _others([*standing, *after], {bid.key}))
        for one, bid in zip(sized, after, strict=True)
        if bid.volume_kw != before[bid.key].volume_kw
    ]


def _by_market(promises: Sequence[Promise]) -> list[list[Promise]]:
    """What has been sold comes first, and then the markets whose gates close earlier."""

    def rank(promise: Promise) -> tuple[object, ...]:
        return (
            not promise.backs_capacity,
            not promise.rules.both_ways,
            -(promise.rules.energy_gate_min or 0),
            promise.obligation.market,
        )

    return [list(market) for _, market in groupby(sorted(promises, key=rank), rank)]


def _others(bids: Collection[Obligation], keys: Collection[str]) -> list[Obligation]:
    return [bid for bid in bids if bid.key not in keys]
