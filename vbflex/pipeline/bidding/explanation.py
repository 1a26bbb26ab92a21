"""Why a bid has its size: the run is computed again from what it stored."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vbflex.engine.confidence import trials_and_failures
from vbflex.engine.search import Evaluator, SupplyPoint, guaranteed_power_kw, supply_curve
from vbflex.engine.simulator import Simulator, Targets, targets_w
from vbflex.errors import VbflexError
from vbflex.fleet.kinds import KINDS
from vbflex.fleet.model import kind_of
from vbflex.flexibility.held.sweep import limit_kw, reachable_kw, supplier, with_unconfirmed
from vbflex.flexibility.held.walk import Walk
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import Outlook
from vbflex.flexibility.patterns import PLAYS
from vbflex.flexibility.planning import BidRequest, size
from vbflex.flexibility.sizing import Sizer
from vbflex.markets.rules import MarketRules
from vbflex.markets.terms import Direction
from vbflex.pipeline.bidding.stored_inputs import METHOD_CHANGES, RunInputs
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import get_blob, load_fleet
from vbflex.store.bids import find_bid
from vbflex.store.tables import BiddingRun, Snapshot
from vbflex.times import PERIOD

_CURVE_POINTS = 11
_HALVINGS = 7


class PrunedError(VbflexError):
    """The inputs of a bid that was never submitted are no longer stored."""


@dataclass(frozen=True)
class Explanation:
    guaranteed_kw: float  # computed again; it equals the stored figure, unless the method has changed
    curve: list[SupplyPoint]  # Φ for this bid's power, with every obligation that stood at the time
    kind_shares: dict[str, float]  # of the power, in one simulated delivery
    method_change: str | None  # what has changed since the bid was made


class _Sizing(NamedTuple):
    guaranteed_kw: float
    supplies: Evaluator
    limit_kw: float
    targets: Targets  # of one play that calls the bid, without its power


def explain_bid(workspace: Workspace, name: str) -> Explanation:
    """Takes about as long as a dozen bidding runs of one period."""
    with workspace.database.reading() as session:
        bid = find_bid(session, name)
        sold_kw = bid.guaranteed_kw if "backs" in bid.explanation else np.inf
        bid = find_bid(session, bid.explanation.get("backs", bid.id))
        run = session.get_one(BiddingRun, bid.run_id)
        if run.snapshot_id is None or run.inputs_digest is None:
            raise PrunedError(f"Bid {bid.id} was never submitted, and its inputs have been pruned.")
        inputs = RunInputs.from_bytes(get_blob(session, run.inputs_digest))
        outlook = inputs.outlook(load_fleet(session, session.get_one(Snapshot, run.snapshot_id)))
    rules = inputs.rules or workspace.rules[bid.market]
    # Links that were dropped since had still been part of the sizing.
    links = next((o.links for o in (*inputs.planned, *inputs.standing) if o.key == bid.key), ())
    candidate = Obligation(
        bid.key,
        bid.market,
        bid.start,
        bid.direction,
        direct=bid.direct,
        links=links,
        both_ways=rules.both_ways,
    )
    simulator = Simulator(outlook.experiment(1 if outlook.holding else PLAYS))
    cap_kw, trials = bid.explanation["cap_kw"], trials_and_failures(outlook.assumptions)[0]
    if outlook.holding:
        again = _size_held(outlook, inputs, rules, candidate, cap_kw)
    else:
        again = _size_free(Sizer(outlook, simulator), inputs, rules, candidate, cap_kw)
    surest_kw, beyond_kw = again.guaranteed_kw / inputs.share, again.limit_kw
    reached_kw, sample = surest_kw, np.arange(min(trials, 32))
    for _ in range(_HALVINGS):
        middle_kw = (reached_kw + beyond_kw) / 2
        reached_kw, beyond_kw = (
            (middle_kw, beyond_kw) if again.supplies(middle_kw, sample).any() else (reached_kw, middle_kw)
        )
    powers_kw = np.unique(
        [bid.volume_mw * 1000, *np.linspace(surest_kw, max(beyond_kw, surest_kw), _CURVE_POINTS).round()]
    )
    extra_w = round(1000 * bid.direction.sign * (bid.volume_mw * 1000 or again.guaranteed_kw))
    window = range(outlook.minute_of(candidate.start), outlook.minute_of(candidate.end))
    return Explanation(
        min(again.guaranteed_kw, sold_kw),
        supply_curve(again.supplies, trials, powers_kw, outlook.assumptions.confidence),
        _kind_shares(simulator, again.targets, window, extra_w),
        _method_change(inputs.method),
    )


def _size_free(
    sizer: Sizer, inputs: RunInputs, rules: MarketRules, candidate: Obligation, cap_kw: float | None
) -> _Sizing:
    standing, caps_kw = _faced(inputs, candidate), {} if cap_kw is None else {candidate.key: cap_kw}
    sizer.reach(candidate.start, standing)
    sized = size(sizer, BidRequest(rules, [candidate], inputs.share, caps_kw), standing, candidate)
    evaluator = sizer.evaluator(candidate, standing)
    return _Sizing(sized.guaranteed_kw, evaluator, evaluator.limit_kw, evaluator.full_call())


def _size_held(
    outlook: Outlook, inputs: RunInputs, rules: MarketRules, candidate: Obligation, cap_kw: float | None
) -> _Sizing:
    """A volume that the plan or the other bids set is proved again, beside the other direction of its period."""
    beside = [o for o in inputs.planned if o.start == candidate.start and cap_kw is not None]
    others = {
        o.key: o
        for o in (*_faced(inputs, replace(candidate, both_ways=False)), *beside)
        if o.key != candidate.key
    }
    standing = with_unconfirmed(list(others.values()), [*inputs.planned, candidate])
    walk = Walk(outlook, [*inputs.standing, candidate])
    place = walk.reach(candidate.start, standing)
    supplies = supplier(walk, place, standing, candidate)
    if cap_kw is None:
        guaranteed_kw = reachable_kw(walk, place, standing, candidate)
    else:
        allowed = trials_and_failures(outlook.assumptions)[1]
        guaranteed_kw = round(
            guaranteed_power_kw(supplies, walk.trials, cap_kw, 1000 * rules.step_mw, allowed), 3
        )
    level_kw = np.where(
        np.arange(outlook.minutes) >= outlook.minute_of(candidate.start), outlook.baseline_kw, np.nan
    )
    return _Sizing(guaranteed_kw, supplies, limit_kw(walk, place, candidate.direction), targets_w(level_kw))


def _faced(inputs: RunInputs, candidate: Obligation) -> list[Obligation]:
    """The obligations that a bid was sized against."""
    if (volumes_kw := inputs.faced_kw.get(candidate.key)) is not None:
        return [replace(o, volume_kw=volumes_kw[o.key]) for o in inputs.standing if o.key in volumes_kw]
    follows_up = candidate.both_ways and candidate.direction is Direction.DOWN
    before = [
        o
        for o in inputs.planned
        if o.start < candidate.start + follows_up * PERIOD and o.key != candidate.key
    ]
    return [*inputs.standing, *before]


def _method_change(method: int) -> str | None:
    changes = [change for number, change in METHOD_CHANGES.items() if number > method]
    return f"The method has changed since this bid was made: {'; '.join(changes)}." if changes else None


def _kind_shares(simulator: Simulator, targets: Targets, window: range, extra_w: int) -> dict[str, float]:
    """Two runs on the same noise, with the power and without it, show which kinds moved."""
    without = targets[:, : window.stop].copy()
    delivering = without.copy()
    delivering[:, window.start :] += extra_w
    before, after = (simulator.trace(run).consumed_by_group_kw for run in (without, delivering))
    moved = dict.fromkeys(KINDS, 0.0)
    for group in before:
        moved[kind_of(*group)] += float(
            np.sign(extra_w) * (after[group] - before[group])[window.start :].sum()
        )
    total = sum(max(kw, 0.0) for kw in moved.values())
    return {kind: max(kw, 0.0) / total for kind, kw in moved.items() if kw} if total else {}
