"""A size, with the facts that its bid will show."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from sqlmodel import Session

from vbflex.engine.confidence import trials_and_failures
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import Outlook
from vbflex.flexibility.planning import Sized
from vbflex.pipeline.bidding.stored_inputs import RunInputs
from vbflex.store.arrays import put_blob
from vbflex.store.tables import BiddingRun
from vbflex.times import MINUTE, PERIOD, PERIOD_MIN

_RECENT = 16 * PERIOD  # about as long as a delivery leaves the fleet ringing


@dataclass(frozen=True)
class Draft:
    candidate: Obligation
    guaranteed_kw: float
    baseline_kw: float
    explanation: dict[str, Any]


def draft(sized: Sized, outlook: Outlook, obligations: Sequence[Obligation], share: float = 1.0) -> Draft:
    candidate, minute, site = sized.candidate, outlook.minute_of(sized.candidate.start), outlook.forecasts[0]
    others = [
        o
        for o in obligations
        if (o.market, o.start) != (candidate.market, candidate.start) and (o.volume_kw or o.unconfirmed_kw)
    ]
    binding_at = outlook.origin + sized.failure.minute * MINUTE if sized.failure else None
    failure = binding_at or candidate.start
    explanation = {
        "lead_min": minute,
        "outdoor_c": round(float(site.expected_c[minute]), 2),
        "outdoor_range_c": [round(value, 2) for value in site.range_c(minute)],
        "share": share,
        "cap_kw": sized.cap_kw,
        "binding_at": binding_at.isoformat() if binding_at else None,
        "limited_by": [
            o.key
            for o in others
            if o.start <= failure < o.end or candidate.start - _RECENT <= o.start <= candidate.start
        ],
    }
    if outlook.holding:
        drawn = outlook.holding.reserve_used is not None
        explanation |= {"programme": True, "calls": "history" if drawn else "cautious"}
    elif candidate.direct:
        explanation["next_baseline_kw"] = float(outlook.baseline_kw[minute + PERIOD_MIN])
    return Draft(candidate, sized.guaranteed_kw, float(outlook.baseline_kw[minute]), explanation)


def store_run(session: Session, run: BiddingRun, inputs: RunInputs) -> None:
    """Store a run with what it knew."""
    assumed = inputs.assumptions
    trials, failures = trials_and_failures(assumed)
    # `realistic` is public, in `bids show --json` and the API.
    counts = {"trials": trials, "allowed_failures": failures, "realistic": assumed.preset != "paper"}
    sources = [*(f.source for f in inputs.forecasts), *(f"sun: {s.source}" for s in inputs.suns)]
    run.assumptions, run.weather_source = asdict(assumed) | counts, " | ".join(dict.fromkeys(sources))
    run.inputs_digest = put_blob(session, inputs.to_bytes())
    session.add(run)
    session.flush()
