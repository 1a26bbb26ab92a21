"""Settles a period under P.O. 14.4: capacity, assigned energy, the imbalance, penalties and trades."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
from sqlmodel import Session, col, select, update

from vbflex.flexibility.obligations import called_kw
from vbflex.flexibility.tracking import REBOUND_MIN
from vbflex.markets import settlement
from vbflex.markets.calendar import DAY, day_ahead_gate, local_day, local_instant
from vbflex.markets.settlement import Assignment, Cash
from vbflex.markets.terms import Product, Status
from vbflex.pipeline.book.backing import backing_key, sold_mw
from vbflex.pipeline.book.commitments import call_of
from vbflex.pipeline.book.period_prices import PeriodPrices, Quote
from vbflex.pipeline.book.position import BookEntry, entry_of
from vbflex.pipeline.book.response import is_metered, metered_minutes
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import activations_between, bids_starting
from vbflex.store.deliveries import ledger_between, stored_minutes
from vbflex.store.programme import nominations_between
from vbflex.store.tables import Activation, Bid, LedgerEntry, Minute, Nomination
from vbflex.times import MINUTE, PERIOD, PERIOD_MIN

REBOUND = REBOUND_MIN * MINUTE


class _Line(NamedTuple):
    bid_id: str | None
    cash: Cash
    quotes: Sequence[Quote]  # the prices that it rests on
    unfinished: bool = False  # its rebound or a meter reading is not in yet
    basis: str | None = None
    simulated_eur: float | None = None


def settle_period(
    session: Session, workspace: Workspace, start: datetime, now: datetime, reason: str
) -> None:
    """Bring the period's entries in line with what is now known. An entry that changes keeps what it was, and why."""
    prices = PeriodPrices(session, workspace.settings.costs, start)
    lines, stored = defaultdict(list), ledger_between(session, start, start + PERIOD)
    programme = nominations_between(session, start, start + PERIOD).get(start, [])
    for line in (
        *_capacity(session, workspace, start, prices, stored),
        *_energy(session, workspace, start, prices, stored, now, held=bool(programme)),
        *_trades(workspace, programme, prices),
    ):
        lines[line.cash.kind, line.bid_id].append(line)
    count = len(stored)
    for entry in stored:
        own = lines.pop((entry.kind, entry.bid_id), [])
        before = {"energy_mwh": entry.energy_mwh, "cash_eur": entry.cash_eur}
        _fill(entry, own, workspace)
        if before != {"energy_mwh": entry.energy_mwh, "cash_eur": entry.cash_eur}:
            entry.corrections = [*entry.corrections, {"at": now.isoformat(), "reason": reason} | before]
    for number, ((kind, bid_id), own) in enumerate(lines.items(), start=count):
        entry = LedgerEntry(id=f"{start:%Y%m%dT%H%MZ}-{number}", start=start, bid_id=bid_id, kind=kind)
        _fill(entry, own, workspace)
        if stored:
            entry.corrections = [
                {"at": now.isoformat(), "reason": reason, "energy_mwh": 0.0, "cash_eur": 0.0}
            ]
        session.add(entry)
    session.flush()


def settle_again(
    session: Session, workspace: Workspace, first: datetime, last: datetime, now: datetime, reason: str
) -> None:
    """The periods from `first` to `last` that have been settled before."""
    settled = select(LedgerEntry.start).where(col(LedgerEntry.start).between(first, last)).distinct()
    for start in sorted(session.exec(settled)):
        settle_period(session, workspace, start, now, reason)


def settle_answered(
    session: Session, workspace: Workspace, start: datetime, now: datetime, reason: str
) -> None:
    """After a result. A period that no delivery run will come back to is settled here for the first time, too."""
    if _is_out_of_reach(workspace, start, now):
        settle_period(session, workspace, start, now, reason)
    else:
        settle_again(session, workspace, start, start, now, reason)


def mark_outdated(session: Session, first: datetime, last: datetime) -> None:
    """For more periods than one transaction should settle, since no bid can be sent meanwhile."""
    session.exec(
        update(LedgerEntry).where(col(LedgerEntry.start).between(first, last)).values(provisional=None)
    )


def settle_outdated(workspace: Workspace, now: datetime, reason: str) -> None:
    """Entries of format 0002 are outdated too. They left a shortfall unpaid, and out of the imbalance."""
    with workspace.database.reading() as session:
        starts = session.exec(select(LedgerEntry.start).where(col(LedgerEntry.provisional).is_(None))).all()
    for start in sorted(set(starts)):
        with workspace.database.writing() as session:
            settle_period(session, workspace, start, now, reason)


def _is_out_of_reach(workspace: Workspace, start: datetime, now: datetime) -> bool:
    """Whether no delivery run will come back to a period."""
    settings = workspace.settings
    reach = PERIOD if settings.simulation.enabled else settings.retention.snapshot_days * DAY
    return start <= now - reach


def _fill(entry: LedgerEntry, lines: Sequence[_Line], workspace: Workspace) -> None:
    quotes = [quote for line in lines for quote in line.quotes]
    entry.energy_mwh = round(sum(line.cash.energy_mwh for line in lines), 3) + 0.0
    entry.cash_eur = round(sum(line.cash.cash_eur for line in lines), 2) + 0.0
    entry.synthetic = workspace.settings.simulation.enabled or any(quote.made_up for quote in quotes)
    entry.basis = next((line.basis for line in lines if line.basis), None)
    entry.simulated_cash_eur = next((line.simulated_eur for line in lines), None)
    entry.provisional = any(quote.awaited for quote in quotes) or any(line.unfinished for line in lines)


def _capacity(
    session: Session,
    workspace: Workspace,
    start: datetime,
    prices: PeriodPrices,
    stored: Sequence[LedgerEntry],
) -> Iterator[_Line]:
    per_hour = workspace.settings.costs.capacity_price_per_hour
    for bid in bids_starting(session, start, start + PERIOD, (Status.AWARDED,)):
        if bid.product is not Product.CAPACITY:
            continue
        price = prices.quote(f"{bid.market}_capacity_{bid.direction}", bid.price, bid.awarded_price)
        yield _Line(bid.id, settlement.capacity_cash(sold_mw(bid), price.eur, per_hour), [price])
        backing = entry_of(session, backing_key(bid))
        if (due := _backing_due(workspace, bid, backing, stored)) is None:
            continue
        first_mw, last_mw = (
            max(sold_mw(bid) - (held.volume_mw if held else 0.0), 0.0)
            for held in (backing.held(due), backing.held())
        )
        if first_mw or last_mw:
            yield _Line(bid.id, settlement.backing_penalty(first_mw, last_mw, price.eur, per_hour), [price])


def _backing_due(
    workspace: Workspace, sold: Bid, backing: BookEntry, stored: Sequence[LedgerEntry]
) -> datetime | None:
    """None if no backing was due. The records decide where they can, because the rules may have changed since."""
    if backing.revisions and backing.revisions[0].first_due:
        return backing.revisions[0].first_due
    booked = {entry.kind for entry in stored if entry.bid_id == sold.id and entry.cash_eur}
    if "capacity" in booked and "penalty" not in booked and not backing.revisions:
        return None
    rules = workspace.rules.get(sold.market)
    if rules and rules.energy_first_due:
        return local_instant(local_day(sold.start) - DAY, rules.energy_first_due)
    return sold.gate if "penalty" in booked else None


def _energy(
    session: Session,
    workspace: Workspace,
    start: datetime,
    prices: PeriodPrices,
    stored: Sequence[LedgerEntry],
    now: datetime,
    held: bool,
) -> Iterator[_Line]:
    """All assigned energy is paid. What the fleet consumed beyond that and its baseline is an imbalance."""
    end = start + PERIOD
    recent = activations_between(session, start if held else start - REBOUND, end)
    if not (recent or held):
        return
    minutes = stored_minutes(session, start, end)
    calls = [(bid.direction, call_of(activation)) for activation, bid in recent]
    asked_kw = np.nansum(called_kw(calls, start, PERIOD_MIN))
    # The fleet has been followed through this period, under the activations as they are now known.
    followed = bool(minutes) and abs(sum(minute.request_kw or 0.0 for minute in minutes) - asked_kw) < 0.1
    last_minute = max((activation.end for activation, _ in recent), default=start) + REBOUND - MINUTE
    # A held fleet has no rebound.
    rebounded = held or session.get(Minute, last_minute) is not None
    read = metered_minutes(session, start, end) if is_metered(session, start, end) else []
    gap = any(minute.deviation_kw is None for minute in read)
    unfinished = gap or not (rebounded and (read or followed))
    assigned, quotes = {}, []
    for bid in {bid.id: bid for activation, bid in recent if activation.end > start}.values():
        rows = [activation for activation, other in recent if other is bid and activation.end > start]
        own = [prices.of_activation(bid, activation) for activation in rows]
        energies_mwh = [_assigned_mwh(bid, activation, start) for activation in rows]
        rules = workspace.rules.get(bid.market)
        assigned[bid.id] = Assignment.of(energies_mwh, [q.eur for q in own], bool(rules and rules.both_ways))
        quotes += own
        yield _Line(bid.id, settlement.energy_cash(assigned[bid.id]), own, unfinished)
    simulated = None
    if followed or (minutes and _is_out_of_reach(workspace, start, now)):
        consumed_mwh = sum(minute.deviation_kw for minute in minutes) / 60_000
        imbalance_mwh = -consumed_mwh - sum(one.energy_mwh for one in assigned.values())
        simulated = _imbalance(imbalance_mwh, assigned, quotes, prices)
    if read:
        known = [minute for minute in read if minute.deviation_kw is not None]
        imbalance_mwh = sum((m.request_kw or 0.0) - (m.deviation_kw or 0.0) for m in known) / 60_000
        made_up = Quote(0.0, any(minute.synthetic for minute in read))
        for number, line in enumerate(_imbalance(imbalance_mwh, assigned, quotes, prices)):
            beside_eur = simulated[number].cash.cash_eur if simulated else None
            if line.cash.energy_mwh or line.cash.cash_eur or beside_eur or (gap and not number):
                basis = "gap" if gap else "metered"
                yield _Line(line.bid_id, line.cash, [*line.quotes, made_up], unfinished, basis, beside_eur)
    elif simulated:
        for line in simulated:
            if line.cash.energy_mwh or line.cash.cash_eur:
                yield line._replace(unfinished=unfinished, basis="simulated")
    else:  # what the last simulation gave stays until the next
        for entry in stored:
            if entry.kind == "imbalance" or (entry.kind == "penalty" and entry.bid_id in (None, *assigned)):
                cash = Cash(entry.kind, entry.energy_mwh, entry.cash_eur)
                yield _Line(entry.bid_id, cash, [Quote(0.0, entry.synthetic)], True, "simulated")


def _imbalance(
    imbalance_mwh: float, assigned: Mapping[str, Assignment], quotes: Sequence[Quote], prices: PeriodPrices
) -> tuple[_Line, _Line]:
    """Its cash, and the penalty on the part of it that is a shortfall. It is positive for up."""
    cash = settlement.imbalance_cash(-imbalance_mwh, prices.surplus.eur, prices.shortage.eur)
    penalty = settlement.shortfall_penalty(list(assigned.values()), imbalance_mwh, prices.day_ahead.eur)
    short = [name for name, one in assigned.items() if one.energy_mwh * imbalance_mwh < 0]
    return (
        _Line(None, cash, [prices.surplus if cash.energy_mwh > 0 else prices.shortage]),
        _Line(
            short[0] if len(short) == 1 else None,
            penalty,
            quotes if imbalance_mwh < 0 else [prices.day_ahead],
        ),
    )


def _trades(workspace: Workspace, programme: Sequence[Nomination], prices: PeriodPrices) -> Iterator[_Line]:
    """The programme that the day-ahead market closed on, or else the first, is the households' own energy."""
    rules, spread = workspace.settings.programme_rules(), workspace.settings.costs.intraday_spread_eur_mwh
    early = sum(row.created_at < day_ahead_gate(rules, row.start) for row in programme)
    if len(powers_kw := [row.programme_kw for row in programme[max(early - 1, 0) :]]) > 1:
        yield _Line(None, settlement.trade_cash(powers_kw, prices.day_ahead.eur, spread), [prices.day_ahead])


def _assigned_mwh(bid: Bid, activation: Activation, start: datetime) -> float:
    """Within one period, and positive for up."""
    return -float(np.nansum(called_kw([(bid.direction, call_of(activation))], start, PERIOD_MIN))) / 60_000
