"""The energy bids that back awarded capacity."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date, datetime

from sqlmodel import Session, select

from vbflex.errors import InputError
from vbflex.flexibility.obligations import Obligation
from vbflex.markets.calendar import DAY, Deadline, gate_of, local_day, local_instant
from vbflex.markets.terms import Product, Status, bid_key
from vbflex.pipeline.book.lifecycle import SYSTEM, add_revision
from vbflex.pipeline.book.price_list import PriceList
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import ANSWERED, latest_revision, select_bids
from vbflex.store.tables import Bid, BiddingRun, Outcome


def sold_mw(capacity: Bid) -> float:
    """An activation implies the award of all that was offered."""
    if capacity.status is not Status.AWARDED:
        return 0.0
    return capacity.volume_mw if capacity.awarded_mw is None else capacity.awarded_mw


def backing_key(capacity: Bid) -> str:
    return bid_key(capacity.market, Product.ENERGY, capacity.start, capacity.direction)


def backing_run(session: Session, deadline: Deadline, now: datetime) -> BiddingRun:
    """The one run that a deadline's backing bids belong to. It needs no snapshot."""
    run_id = f"{deadline.name}-backing"
    run = session.get(BiddingRun, run_id) or BiddingRun(
        id=run_id,
        market=deadline.market,
        product=deadline.product,
        deadline=deadline.at,
        ran_at=now,
        outcome=Outcome.DONE,
    )
    session.add(run)
    session.flush()
    return run


def awards_to_back(session: Session, workspace: Workspace, now: datetime) -> list[Bid]:
    """The capacity bids that have been answered, and whose energy gate is open."""
    answered = select_bids(statuses=ANSWERED).where(Bid.start > now, Bid.product == Product.CAPACITY)
    return [
        bid
        for bid in session.exec(answered)
        if (rules := workspace.rules.get(bid.market))
        and Product.ENERGY in rules.products
        and now < gate_of(rules, Product.ENERGY, bid.start)
    ]


def back_capacity(session: Session, workspace: Workspace, awards: Sequence[Bid], now: datetime) -> None:
    """Give each award an energy bid that repeats it, and revise that if the award is corrected."""
    markets = {sold.market for sold in awards} & set(workspace.markets)
    if not markets:
        return
    energy = select(Bid.revision, Bid.key, Bid.planned_mw).where(
        Bid.start > now, Bid.product == Product.ENERGY
    )
    planned_mw, by_day = {key: mw for _, key, mw in sorted(session.exec(energy))}, defaultdict(list)
    for sold in awards:
        wanted_mw = workspace.rules[sold.market].volume_mw(1000 * sold_mw(sold))
        if sold.market in markets and wanted_mw != planned_mw.get(
            backing_key(sold), None if sold_mw(sold) else 0.0
        ):
            by_day[sold.market, local_day(sold.start)].append(sold)
    for (market, day), unbacked in by_day.items():
        _back(session, workspace, market, day, unbacked, now)


def _back(
    session: Session, workspace: Workspace, market: str, day: date, awards: list[Bid], now: datetime
) -> None:
    rules, midnight = workspace.rules[market], local_instant(day)
    due = None if rules.energy_first_due is None else local_instant(day - DAY, rules.energy_first_due)
    deadline = Deadline(
        due or gate_of(rules, Product.ENERGY, midnight), market, Product.ENERGY, True, midnight
    )
    try:
        prices = PriceList(session, workspace, deadline)
    except InputError:
        return  # the alert about unset prices says so
    run = backing_run(session, deadline, now)
    for sold in awards:
        key, power_kw = backing_key(sold), 1000 * sold_mw(sold)
        planned_mw = rules.volume_mw(power_kw)
        if (known := latest_revision(session, key)) and known.volume_mw < known.planned_mw:
            # What a check took away, only a check gives back.
            power_kw = min(power_kw, 1000 * known.volume_mw)
        candidate, explanation = Obligation(key, market, sold.start, sold.direction), sold.explanation
        bid = prices.bid(
            session, candidate, power_kw, sold.baseline_kw, explanation | {"backs": sold.id}, run.id, now
        )
        bid.planned_mw, bid.first_due = planned_mw, due if due and due < bid.gate else None
        add_revision(session, bid, SYSTEM, f"backs the {sold_mw(sold):g} MW awarded to {sold.id}")
