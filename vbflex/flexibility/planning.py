"""Bidding policy: which periods get how much, so that all the bids hold together."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from vbflex.engine.simulator import Simulator
from vbflex.engine.threads import side_by_side
from vbflex.flexibility.evaluator import Failure
from vbflex.flexibility.obligations import Call, Obligation
from vbflex.flexibility.outlook import Outlook
from vbflex.flexibility.patterns import PLAYS
from vbflex.flexibility.sizing import Sizer
from vbflex.markets.rules import MarketRules
from vbflex.times import PERIOD

# Sharing out a day only has to be roughly right, since every bid is then sized on all trials and all devices.
_ROUGH_DEVICES = 1500
_ROUGH_TRIALS = 36


@dataclass(frozen=True)
class BidRequest:
    """What one bidding run is asked for. The mappings are by bid key."""

    rules: MarketRules
    candidates: Sequence[Obligation]
    share: float = 1.0  # of the fleet's flexibility that this run may use
    caps_kw: Mapping[str, float] = field(default_factory=dict)
    margins: Mapping[str, float] = field(default_factory=dict)  # what a MW is expected to earn, where known
    may_link: bool = False


@dataclass(frozen=True)
class Sized:
    candidate: Obligation
    guaranteed_kw: float
    cap_kw: float | None
    failure: Failure | None  # where a little more power went wrong

    def reserved(self, request: BidRequest) -> Obligation:
        """The bid as the rest of its run must treat it: enlarged by the share that is kept for other runs."""
        return replace(
            self.candidate, volume_kw=request.rules.volume_mw(self.guaranteed_kw) * 1000 / request.share
        )


def plan(
    sizer: Sizer,
    request: BidRequest,
    standing: Sequence[Obligation],
    progress: Callable[[int, int], None] | None = None,
) -> list[Sized]:
    """Size every candidate in order of time, each on top of what stands and of those before it."""
    starts = sorted({candidate.start for candidate in request.candidates})
    contested = bool(request.margins) or any(obligation.start > starts[0] for obligation in standing)
    if len(starts) > 1 and contested and sizer.outlook.assumptions.carry_over:
        request = replace(request, caps_kw=_share_out(sizer.outlook, request, standing))
    taken, results = list(standing), []
    for done, start in enumerate(starts, start=1):
        candidates = [candidate for candidate in request.candidates if candidate.start == start]
        sizer.reach(start, taken)
        # Where one period can be called both ways, its down bid has to follow its up bid within minutes.
        for batch in [[one] for one in candidates] if request.rules.both_ways else [candidates]:
            sized = side_by_side(partial(_size_or_link, sizer, request, taken), batch)
            taken += [obligation for one in sized if (obligation := one.reserved(request)).volume_kw]
            results += sized
        if progress:
            progress(done, len(starts))
    return results


def size(sizer: Sizer, request: BidRequest, standing: Sequence[Obligation], candidate: Obligation) -> Sized:
    """The guaranteed power of one bid. Its rounded volume is tried too, since less is not always easier."""
    given_cap_kw = request.caps_kw.get(candidate.key)
    if given_cap_kw == 0:
        return _passed_over(sizer, request, standing, candidate)
    protected: list[Obligation] = []
    evaluator, tolerance_kw = sizer.evaluator(candidate, standing), sizer.outlook.assumptions.tolerance_kw
    cap_kw = evaluator.limit_kw if given_cap_kw is None else given_cap_kw
    while True:
        fleet_kw = sizer.guaranteed_kw(
            evaluator, math.ceil(cap_kw / request.share / tolerance_kw) * tolerance_kw
        )
        guaranteed_kw = round(min(fleet_kw * request.share, cap_kw), 6)
        volume_kw = request.rules.volume_mw(guaranteed_kw) * 1000
        if volume_kw not in (0, fleet_kw) and not sizer.holds(evaluator, volume_kw):
            cap_kw = max(0.0, volume_kw - tolerance_kw)
            continue
        harmed = sizer.harmed_later(candidate, standing, volume_kw) if volume_kw else []
        if not (unprotected := [o for o in harmed if o not in protected]):
            return Sized(candidate, guaranteed_kw, given_cap_kw, evaluator.tightest)
        protected += unprotected
        evaluator = sizer.evaluator(candidate, standing, protected)


def _passed_over(
    sizer: Sizer, request: BidRequest, standing: Sequence[Obligation], candidate: Obligation
) -> Sized:
    """A period that the plan gave nothing: how far short it is, or zero if only later periods stood in its way."""
    evaluator = sizer.evaluator(
        candidate, [obligation for obligation in standing if obligation.start <= candidate.start]
    )
    enough_kw = request.rules.shortfall_kw(0) / request.share + sizer.outlook.assumptions.tolerance_kw
    guaranteed_kw = round(sizer.guaranteed_kw(evaluator, enough_kw) * request.share, 6)
    if request.rules.volume_mw(guaranteed_kw):
        return Sized(candidate, 0.0, 0.0, None)
    return Sized(candidate, guaranteed_kw, 0.0, evaluator.tightest)


def _size_or_link(
    sizer: Sizer, request: BidRequest, standing: Sequence[Obligation], candidate: Obligation
) -> Sized:
    """A bid that cannot follow its two predecessors may still be offered on condition that they stay idle."""
    plain = size(sizer, request, standing, candidate)
    earlier = (candidate.start - 2 * PERIOD, candidate.start - PERIOD)
    links = tuple(
        o.key
        for o in standing
        if o.market == candidate.market and o.start in earlier and o.volume_kw and not o.calls
    )
    if request.rules.volume_mw(plain.guaranteed_kw) or not (request.may_link and links):
        return plain
    linked = size(sizer, request, standing, replace(candidate, links=links))
    return linked if request.rules.volume_mw(linked.guaranteed_kw) else plain


def _share_out(outlook: Outlook, request: BidRequest, standing: Sequence[Obligation]) -> dict[str, float]:
    """A cap for each candidate, found best-paid first on a sample of the devices and of the trials."""
    stride = math.ceil(len(outlook.devices) / _ROUGH_DEVICES) or 1
    sample = outlook.devices.take(np.arange(0, len(outlook.devices), stride))
    scale = float(sample.rated_power_kw.sum() / outlook.devices.rated_power_kw.sum()) if len(sample) else 1.0
    step_kw = request.rules.step_mw * 1000
    rough = replace(
        outlook,
        devices=sample,
        forecasts=[
            replace(f, errors_c=f.errors_c[np.arange(_ROUGH_TRIALS) % len(f.errors_c)])
            for f in outlook.forecasts
        ],
        suns=[replace(s, errors=s.errors[np.arange(_ROUGH_TRIALS) % len(s.errors)]) for s in outlook.suns],
        assumptions=replace(
            outlook.assumptions,
            trials=_ROUGH_TRIALS,
            risk=0.02,
            confidence=0.5,
            tolerance_kw=step_kw * scale / request.share,
        ),
        fixed_baselines_kw={start: kw * scale for start, kw in outlook.fixed_baselines_kw.items()},
    )
    sizer = Sizer(rough, Simulator(rough.experiment(PLAYS)))
    taken, caps_kw = [_scaled(obligation, scale) for obligation in standing], {}
    for candidate in sorted(
        request.candidates, key=lambda c: (-request.margins.get(c.key, -math.inf), c.start)
    ):
        power_kw = sizer.guaranteed_kw(sizer.evaluator(candidate, taken))
        caps_kw[candidate.key] = 1000 * request.rules.volume_mw(
            min(round(power_kw * request.share / scale, 3), request.caps_kw.get(candidate.key, math.inf))
        )
        if caps_kw[candidate.key]:
            taken.append(replace(candidate, volume_kw=caps_kw[candidate.key] * scale / request.share))
    return caps_kw


def _scaled(obligation: Obligation, scale: float) -> Obligation:
    calls = tuple(Call(call.start, tuple(kw * scale for kw in call.power_kw)) for call in obligation.calls)
    volume_kw, unconfirmed_kw = obligation.volume_kw * scale, obligation.unconfirmed_kw * scale
    return replace(obligation, volume_kw=volume_kw, unconfirmed_kw=unconfirmed_kw, calls=calls)
