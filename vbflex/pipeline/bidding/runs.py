"""A bidding run: open it, size its bids, record them. The caller holds the run's lock."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime

from sqlmodel import Session, col, select

from vbflex.engine.simulator import Backend, on_this_machine
from vbflex.fleet.doubts import doubts
from vbflex.flexibility.comfort import cold_water
from vbflex.flexibility.held.planning import plan_held
from vbflex.flexibility.held.sweep import MEMORY
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.patterns import PLAYS
from vbflex.flexibility.planning import BidRequest, plan
from vbflex.flexibility.sizing import Sizer
from vbflex.markets.calendar import Deadline
from vbflex.markets.terms import Direction, Product, Status
from vbflex.pipeline.bidding.drafts import Draft, draft, store_run
from vbflex.pipeline.bidding.options import candidates_of, rivals_of, share_of, worth_eur
from vbflex.pipeline.bidding.programme import revise_programme
from vbflex.pipeline.bidding.programme_notes import programme_notes
from vbflex.pipeline.bidding.run_inputs import fresh_snapshot, gather_inputs
from vbflex.pipeline.bidding.stored_inputs import RunInputs
from vbflex.pipeline.book.backing import backing_key, backing_run, sold_mw
from vbflex.pipeline.book.commitments import Commitment, commitments
from vbflex.pipeline.book.lifecycle import SYSTEM, add_revision
from vbflex.pipeline.book.position import entries_of
from vbflex.pipeline.book.price_list import PriceList
from vbflex.pipeline.book.sending import open_book
from vbflex.pipeline.intake.sites import WorkspaceWeather, gather_weather
from vbflex.pipeline.workspace.alerts import clear_alert, raise_alert
from vbflex.pipeline.workspace.clock import Clock
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import load_fleet
from vbflex.store.bids import bids_starting
from vbflex.store.tables import BiddingRun, Outcome, Snapshot
from vbflex.times import PERIOD, local_text


@dataclass(frozen=True)
class PendingRun:
    """A run that is still to be done. With `caps_kw` it bids only for those keys, and offers no more."""

    deadline: Deadline
    run_id: str
    snapshot: Snapshot
    prices: PriceList
    caps_kw: Mapping[str, float] | None = None


@dataclass(frozen=True)
class Sizes:
    drafts: list[Draft]
    inputs: RunInputs
    notes: list[str]


def activity(deadline: Deadline) -> str:
    """The lock that a run holds, so that it sees the bids of the run before it.

    A large fleet's daily run takes longer than a gate can wait. It bids for other periods than the intraday runs
    beside it, and the next recheck tries them all together.
    """
    return "planning" if deadline.daily else "bidding"


def run_bidding(workspace: Workspace, deadline: Deadline, clock: Clock) -> BiddingRun:
    """The whole run in one call."""
    with workspace.exclusive(activity(deadline)):
        pending, now = open_run(workspace, deadline, clock), clock()
        if isinstance(pending, BiddingRun):
            return pending
        return record_bids(
            workspace, pending, size_bids(workspace, pending, gather_weather(workspace, now), now), clock
        )


def open_run(workspace: Workspace, deadline: Deadline, clock: Clock) -> PendingRun | BiddingRun:
    """What there is to do; or the stored run, if it has been done, comes too late, or has no fresh snapshot."""
    pending = _pending_run(workspace, deadline, clock)
    if isinstance(pending, PendingRun):
        revise_programme(workspace, clock, until=deadline.periods[-1] + PERIOD)
    return pending


def _pending_run(workspace: Workspace, deadline: Deadline, clock: Clock) -> PendingRun | BiddingRun:
    with open_book(workspace, clock) as book:
        session, now = book.session, book.now
        if now >= deadline.at:
            return finished_run(session, deadline) or record_miss(session, deadline, now)
        prices, caps_kw = PriceList(session, workspace, deadline), None
        if workspace.rules[deadline.market].backs_capacity(deadline.product):
            # The book backs each award by itself. An intraday run sizes that again on a new baseline, if there is one.
            caps_kw = (
                {} if deadline.daily or workspace.settings.programme.enabled else _sold_kw(session, deadline)
            )
            if not caps_kw:
                return backing_run(session, deadline, now)
        snapshot = fresh_snapshot(session, workspace, now)
        if isinstance(snapshot, str):
            raise_alert(
                session, "stale_snapshot", f"{snapshot} Nothing is bid until a fresh one arrives.", now
            )
            return _no_bids(session, deadline, Outcome.STALE_SNAPSHOT, snapshot, now)
        clear_alert(session, "stale_snapshot", now)
        run_id = f"{deadline.name}-{snapshot.id}"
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
    candidates = [
        c for c in candidates_of(workspace, deadline) if pending.caps_kw is None or c.key in pending.caps_kw
    ]
    with workspace.database.reading() as session:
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
        rivals = rivals_of(session, workspace, deadline, now) if outlook.holding and deadline.daily else []
    share = share_of(workspace, deadline)
    request = BidRequest(
        rules,
        candidates,
        share,
        pending.caps_kw or {},
        may_link=rules.conditional_links and not deadline.daily,
    )
    if outlook.holding:
        request = replace(request, margins=worth_eur(pending.prices, candidates, now))
        sized = plan_held(outlook, request, inputs.standing, rivals, progress)
        request = replace(request, share=1.0)  # the planner has left the rest
    else:
        margins = {
            c.key: margin for c in candidates if (margin := pending.prices.expected_margin(c)) is not None
        }
        with backend(outlook.experiment(PLAYS)) as trials:
            sized = plan(Sizer(outlook, trials), replace(request, margins=margins), inputs.standing, progress)
    planned = [obligation for one in sized if (obligation := one.reserved(request)).volume_kw]
    drafts = [draft(one, outlook, [*inputs.standing, *planned], share) for one in sized]
    up = [
        (one.guaranteed_kw, one.candidate.start) for one in sized if one.candidate.direction is Direction.UP
    ]
    cold = cold_water(outlook, max(up)[1], max(up)[0]) if up else None
    sites = dict(zip(inputs.sites, weather.sites, strict=True))
    return Sizes(
        drafts,
        inputs.model_copy(update={"rules": rules, "share": request.share, "planned": planned}),
        [
            *weather.notes,
            *(pending.snapshot.warnings if pending.snapshot.silent_share else ()),
            *programme_notes(outlook, sites, [*candidates, *inputs.standing], now),
            *doubts(fleet, inputs.assumptions),
            *([cold.note] if cold else []),
        ],
    )


def record_bids(
    workspace: Workspace, pending: PendingRun, sizes: Sizes, clock: Clock, flow_run_id: str | None = None
) -> BiddingRun:
    """Store the run and all its bids in one transaction, unless the gate closed while it computed."""
    deadline = pending.deadline
    with open_book(workspace, clock) as book:
        session, now = book.session, book.now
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
            snapshot_id=pending.snapshot.id,
            notes=sizes.notes,
        )
        store_run(session, run, sizes.inputs)
        entries = entries_of(session, [one.candidate.key for one in sizes.drafts])
        for one in sizes.drafts:
            entry, reason = entries.get(one.candidate.key), f"{one.guaranteed_kw:,.0f} kW guaranteed"
            if entry and not entry.is_open(now):
                continue
            bid = pending.prices.bid(
                session, one.candidate, one.guaranteed_kw, one.baseline_kw, one.explanation, run.id, now
            )
            if entry is None:
                add_revision(session, bid, SYSTEM, reason)
                continue
            held, manual = entry.held(), workspace.settings.market(deadline.market).approval == "manual"
            if held and manual and bid.volume_mw < held.volume_mw:
                # A new price would have to wait for approval, and a reduction must not.
                bid.price = held.price
            book.revise(entry, bid, reason)
        clear_alert(session, "missed_gate", now, subject="bidding")
        return run


def _standing(
    session: Session, workspace: Workspace, pending: PendingRun, origin: datetime, now: datetime
) -> list[Obligation]:
    """Everything but the bids that this run replaces.

    Sold capacity does not yield to a bid that can still be lowered. Power that it has given up has no such claim.
    """
    deadline, periods, caps_kw = pending.deadline, set(pending.deadline.periods), pending.caps_kw
    until = max(periods) + MEMORY if workspace.settings.programme.enabled else None
    every = commitments(session, workspace.rules, origin, now, until)
    whole = caps_kw is not None and all(
        one.obligation.volume_kw >= caps_kw.get(one.obligation.key, 0) for one in every
    )

    def counts(one: Commitment) -> bool:
        bid, own = one.entry.latest, one.entry.latest.market == deadline.market
        return not (own and bid.start in periods) and (own or not (whole and one.entry.is_open(now)))

    return [one.obligation for one in every if one.binds and counts(one)]


def _sold_kw(session: Session, deadline: Deadline) -> dict[str, float]:
    """By the key of the energy bid that must back it."""
    awarded = bids_starting(session, deadline.first_period, deadline.periods[-1] + PERIOD, (Status.AWARDED,))
    return {
        backing_key(bid): round(1000 * sold_mw(bid), 3)
        for bid in awarded
        if (bid.market, bid.product) == (deadline.market, Product.CAPACITY)
    }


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
