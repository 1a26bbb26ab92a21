"""A bidding run: open the pending, size its bids, record them. The caller holds the run's lock."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any

from sqlmodel import Session, col, select

from vbflex.engine.confidence import trials_and_failures
from vbflex.engine.simulator import Backend, on_this_machine
from vbflex.fleet.doubts import doubts
from vbflex.flexibility.comfort import cold_water
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import Outlook
from vbflex.flexibility.planning import BidRequest, Sized, plan
from vbflex.flexibility.sizing import Sizer
from vbflex.markets.calendar import Deadline
from vbflex.markets.terms import Direction, Product, Status, bid_key
from vbflex.pipeline.bidding.run_inputs import fresh_snapshot, gather_inputs
from vbflex.pipeline.bidding.stored_inputs import RunInputs
from vbflex.pipeline.book.lifecycle import SYSTEM, add_revision
from vbflex.pipeline.book.price_list import PriceList
from vbflex.pipeline.book.standing import obligations_of, standing_bids
from vbflex.pipeline.intake.sites import WorkspaceWeather, gather_weather
from vbflex.pipeline.workspace.alerts import clear_alert, raise_alert
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import load_fleet, put_blob
from vbflex.store.bids import bids_starting, latest_revision
from vbflex.store.tables import Bid, BiddingRun, Outcome, Snapshot
from vbflex.times import MINUTE, PERIOD, PERIOD_MIN, local_text

_RECENT = 16 * PERIOD  # about as long as a delivery leaves the fleet ringing


@dataclass(frozen=True)
class PendingRun:
    """A run that is still to be done. With `caps_kw` it bids only for those keys, and offers no more."""

    deadline: Deadline
    run_id: str
    snapshot: Snapshot | None  # none is needed to back capacity that has been sold
    prices: PriceList
    caps_kw: Mapping[str, float] | None = None


@dataclass(frozen=True)
class Draft:
    candidate: Obligation
    guaranteed_kw: float
    baseline_kw: float
    explanation: dict[str, Any]


@dataclass(frozen=True)
class Sizes:
    drafts: list[Draft]
    inputs: RunInputs | None = None
    notes: list[str] = field(default_factory=list)


def activity(deadline: Deadline) -> str:
    """The lock that a run holds, so that it sees the bids of the run before it.

    A large fleet's daily run takes longer than a gate can wait. It bids for other periods than the intraday runs
    beside it, and the next recheck tries them all together.
    """
    return "planning" if deadline.daily else "bidding"


def run_bidding(workspace: Workspace, deadline: Deadline, now: datetime) -> BiddingRun:
    """The whole run in one call, for a clock that stands still meanwhile."""
    with workspace.exclusive(activity(deadline)):
        pending = open_run(workspace, deadline, now)
        if isinstance(pending, BiddingRun):
            return pending
        return record_bids(
            workspace, pending, size_bids(workspace, pending, gather_weather(workspace, now), now), now
        )


def open_run(workspace: Workspace, deadline: Deadline, now: datetime) -> PendingRun | BiddingRun:
    """What there is to do; or the stored run, if it has been done, comes too late, or has no fresh snapshot."""
    with workspace.database.writing() as session:
        if now >= deadline.at:
            return finished_run(session, deadline) or record_miss(session, deadline, now)
        prices, caps_kw, snapshot = PriceList(session, workspace, deadline), None, None
        if workspace.rules[deadline.market].backs_capacity(deadline.product):
            caps_kw = {
                key: 1000 * (bid.awarded_mw or 0) for key, bid in _awarded_capacity(session, deadline).items()
            }
        if caps_kw is None or (caps_kw and not deadline.daily):
            found = fresh_snapshot(session, workspace, now)
            if isinstance(found, str):
                raise_alert(
                    session, "stale_snapshot", f"{found} Nothing is bid until a fresh one arrives.", now
                )
                return _no_bids(session, deadline, Outcome.STALE_SNAPSHOT, found, now)
            snapshot = found
            clear_alert(session, "stale_snapshot", now)
        run_id = f"{deadline.name}-{snapshot.id if snapshot else f'backing-{len(caps_kw or ())}'}"
        return session.get(BiddingRun, run_id) or PendingRun(deadline, run_id, snapshot, prices, caps_kw)


def finished_run(session: Session, deadline: Deadline) -> BiddingRun | None:
    """The latest run that made a deadline's bids."""
    runs = select(BiddingRun).where(BiddingRun.deadline == deadline.at, BiddingRun.outcome == Outcome.DONE)
    return session.exec(
        runs.where(col(BiddingRun.id).startswith(f"{deadline.name}-")).order_by(col(BiddingRun.ran_at).desc())
    ).first()


def size_bids(
    workspace: Workspace,
    pending: PendingRun,
    weather: WorkspaceWeather,
    now: datetime,
    backend: Backend = on_this_machine,
    progress: Callable[[int, int], None] | None = None,
) -> Sizes:
    """Run MC&ESB. Nothing is stored."""
    deadline, rules = pending.deadline, workspace.rules[pending.deadline.market]
    candidates = _candidates(workspace, pending)
    with workspace.database.reading() as session:
        if pending.snapshot is None:
            return Sizes(_backing(session, deadline, candidates))
        standing = _standing(session, workspace, pending, pending.snapshot.measured_at, now)
        fleet = load_fleet(session, pending.snapshot)
        inputs = gather_inputs(
            session,
            workspace,
            pending.snapshot,
            fleet,
            weather,
            now,
            name=deadline.name,
            candidates=candidates,
            standing=standing,
        )
        outlook = inputs.outlook(fleet)
    margins = {c.key: margin for c in candidates if (margin := pending.prices.expected_margin(c)) is not None}
    share = 1 - workspace.settings.intraday_share if deadline.daily else 1.0
    request = BidRequest(
        rules,
        candidates,
        share,
        pending.caps_kw or {},
        margins,
        may_link=rules.conditional_links and not deadline.daily,
    )
    with backend(outlook.experiment()) as trials:
        sizer = Sizer(outlook, trials)
        sized = plan(sizer, request, inputs.standing, progress)
    planned = [obligation for one in sized if (obligation := one.reserved(request)).volume_kw]
    drafts = [_draft(one, outlook, [*inputs.standing, *planned], share) for one in sized]
    up = [
        (one.guaranteed_kw, one.candidate.start) for one in sized if one.candidate.direction is Direction.UP
    ]
    cold = cold_water(outlook, max(up)[1], max(up)[0]) if up else None
    return Sizes(
        drafts,
        inputs.model_copy(
            update={"rules": rules, "share": share, "planned": planned, "lapses": sizer.lapses}
        ),
        [*weather.notes, *doubts(fleet, inputs.assumptions), *([cold.note] if cold else [])],
    )


def record_bids(
    workspace: Workspace, pending: PendingRun, sizes: Sizes, now: datetime, flow_run_id: str | None = None
) -> BiddingRun:
    """Store the run and all its bids in one transaction, unless the gate closed while it computed."""
    deadline, inputs = pending.deadline, sizes.inputs
    with workspace.database.writing() as session:
        if done := session.get(BiddingRun, pending.run_id):
            return done
        if now >= deadline.at:
            return finished_run(session, deadline) or record_miss(session, deadline, now)
        run = BiddingRun(
            id=pending.run_id,
            market=deadline.market,
            product=deadline.product,
            deadline=deadline.at,
            ran_at=now,
            outcome=Outcome.DONE,
            flow_run_id=flow_run_id,
            snapshot_id=pending.snapshot.id if pending.snapshot else None,
            notes=sizes.notes,
        )
        if inputs:
            trials, failures = trials_and_failures(inputs.assumptions)
            run.assumptions = asdict(inputs.assumptions) | {"trials": trials, "allowed_failures": failures}
            sources = [*(f.source for f in inputs.forecasts), *(f"sun: {s.source}" for s in inputs.suns)]
            run.weather_source = " | ".join(dict.fromkeys(sources))
            run.inputs_digest = put_blob(session, inputs.to_bytes())
        session.add(run)
        session.flush()
        for draft in sizes.drafts:
            bid = pending.prices.bid(
                session,
                draft.candidate,
                draft.guaranteed_kw,
                draft.baseline_kw,
                draft.explanation,
                run.id,
                now,
            )
            add_revision(session, bid, SYSTEM, f"{draft.guaranteed_kw:,.0f} kW guaranteed")
        clear_alert(session, "missed_gate", now, subject="bidding")
        return run


def _candidates(workspace: Workspace, pending: PendingRun) -> list[Obligation]:
    deadline = pending.deadline
    direct = workspace.settings.market(deadline.market).direct and deadline.product is Product.ENERGY
    every = [
        Obligation(
            bid_key(deadline.market, deadline.product, start, direction),
            deadline.market,
            start,
            direction,
            direct=direct,
        )
        for start in deadline.periods
        for direction in Direction
    ]
    return [candidate for candidate in every if pending.caps_kw is None or candidate.key in pending.caps_kw]


def _standing(
    session: Session, workspace: Workspace, pending: PendingRun, origin: datetime, now: datetime
) -> list[Obligation]:
    """Everything but the bids that this run replaces.

    A run with caps checks something already promised, and must not give that up for a bid that comes later. Nor
    must sold capacity yield to a bid whose gate is still open. Power that was given up has no such claim.
    """
    deadline, periods = pending.deadline, set(pending.deadline.periods)
    bids = [
        b
        for b in standing_bids(session, workspace.rules, origin, now)
        if b.market != deadline.market or b.start not in periods
    ]
    latest = [bid for key in pending.caps_kw or () if (bid := latest_revision(session, key))]
    if pending.caps_kw is not None and all(
        pending.caps_kw[bid.key] <= bid.volume_mw * 1000 + 0.001 for bid in latest
    ):
        sold = workspace.rules[deadline.market].backs_capacity(deadline.product)
        bids = [
            b
            for b in bids
            if b.start <= deadline.first_period
            and not (sold and b.start == deadline.first_period and b.gate > now)
        ]
    return obligations_of(session, bids, origin)


def _awarded_capacity(session: Session, deadline: Deadline) -> dict[str, Bid]:
    """By the key of the energy bid that must back it."""
    awarded = bids_starting(session, deadline.first_period, deadline.periods[-1] + PERIOD, (Status.AWARDED,))
    return {
        bid_key(bid.market, Product.ENERGY, bid.start, bid.direction): bid
        for bid in awarded
        if (bid.market, bid.product) == (deadline.market, Product.CAPACITY)
    }


def _backing(session: Session, deadline: Deadline, candidates: Sequence[Obligation]) -> list[Draft]:
    """Energy bids that repeat the awarded capacity. The intraday run checks each against a fresh snapshot."""
    awarded = _awarded_capacity(session, deadline)
    return [
        Draft(c, 1000 * (sold.awarded_mw or 0), sold.baseline_kw, sold.explanation | {"backs": sold.id})
        for c in candidates
        if (sold := awarded[c.key]) and latest_revision(session, c.key) is None
    ]


def _draft(sized: Sized, outlook: Outlook, obligations: Sequence[Obligation], share: float) -> Draft:
    candidate, minute, site = sized.candidate, outlook.minute_of(sized.candidate.start), outlook.forecasts[0]
    others = [o for o in obligations if (o.market, o.start) != (candidate.market, candidate.start)]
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
    if candidate.direct:
        explanation["next_baseline_kw"] = float(outlook.baseline_kw[minute + PERIOD_MIN])
    return Draft(candidate, sized.guaranteed_kw, float(outlook.baseline_kw[minute]), explanation)


def record_miss(session: Session, deadline: Deadline, now: datetime) -> BiddingRun:
    reason = f"The {deadline.market} {deadline.product} bids due at {local_text(deadline.at)} were not made in time."
    if not session.get(BiddingRun, f"{deadline.name}-{Outcome.MISSED_GATE}"):
        raise_alert(session, "missed_gate", reason, now, subject="bidding")
    return _no_bids(session, deadline, Outcome.MISSED_GATE, reason, now)


def _no_bids(
    session: Session, deadline: Deadline, outcome: Outcome, reason: str, now: datetime
) -> BiddingRun:
    run_id = f"{deadline.name}-{outcome}"
    run = session.get(BiddingRun, run_id) or BiddingRun(
        id=run_id,
        market=deadline.market,
        product=deadline.product,
        deadline=deadline.at,
        ran_at=now,
        outcome=outcome,
        notes=[reason],
    )
    session.add(run)
    return run
