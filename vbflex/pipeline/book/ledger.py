"""Settles a period: capacity, energy, penalties and the imbalance of a rebound."""

from collections.abc import Iterator
from datetime import datetime

from sqlmodel import Session, col, delete, select

from vbflex.flexibility.tracking import REBOUND_MIN
from vbflex.markets import settlement
from vbflex.markets.calendar import DAY, local_day, local_instant
from vbflex.markets.prices.reading import SERIES
from vbflex.markets.pricing import Costs
from vbflex.markets.settlement import Cash
from vbflex.markets.terms import Product, Status, bid_key
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import SENT, activations_between, activations_of, bids_starting, revisions
from vbflex.store.series import load_prices
from vbflex.store.tables import Bid, Delivery, LedgerEntry, Minute
from vbflex.times import MINUTE, PERIOD

Entry = tuple[Bid | None, Cash, bool]  # the last says that a price was made up or assumed


class _PeriodPrices:
    def __init__(self, session: Session, costs: Costs, start: datetime) -> None:
        self._rows = {
            series: row for (series, _), row in load_prices(session, SERIES, start, start + PERIOD).items()
        }
        self.day_ahead = self.get("day_ahead", costs.day_ahead_eur_mwh)
        self.surplus = self.get("imbalance_up", self.day_ahead[0] - costs.imbalance_spread_eur_mwh)
        self.shortage = self.get("imbalance_down", self.day_ahead[0] + costs.imbalance_spread_eur_mwh)

    def get(self, series: str, assumed: float, stated: float | None = None) -> tuple[float, bool]:
        """The price that the system operator stated, or else the stored one, or else the assumed one."""
        if stated is not None:
            return stated, False
        return (
            (self._rows[series].value, self._rows[series].synthetic)
            if series in self._rows
            else (assumed, True)
        )


def settle_period(session: Session, workspace: Workspace, start: datetime) -> None:
    """Replace the period's ledger entries with what is now known."""
    prices = _PeriodPrices(session, workspace.settings.costs, start)
    awarded = bids_starting(session, start, start + PERIOD, (Status.AWARDED,))
    entries = [
        entry
        for bid in awarded
        for entry in (*_capacity(session, workspace, bid, prices), *_energy(session, bid, prices))
    ]
    session.exec(delete(LedgerEntry).where(col(LedgerEntry.start) == start))
    for number, (bid, cash, made_up) in enumerate([*entries, *_rebound(session, start, prices)]):
        synthetic = made_up or workspace.settings.simulation.enabled
        session.add(
            LedgerEntry(
                id=f"{start:%Y%m%dT%H%MZ}-{number}",
                start=start,
                bid_id=bid.id if bid else None,
                synthetic=synthetic,
                **cash._asdict(),
            )
        )
    session.flush()


def _capacity(session: Session, workspace: Workspace, bid: Bid, prices: _PeriodPrices) -> Iterator[Entry]:
    if bid.product is not Product.CAPACITY:
        return
    sold_mw = bid.volume_mw if bid.awarded_mw is None else bid.awarded_mw
    per_hour, first_due = (
        workspace.settings.costs.capacity_price_per_hour,
        workspace.rules[bid.market].energy_first_due,
    )
    price, made_up = prices.get(f"{bid.market}_capacity_{bid.direction}", bid.price, bid.awarded_price)
    yield bid, settlement.capacity_cash(sold_mw, price, per_hour), made_up
    if first_due is not None:
        backing = revisions(session, bid_key(bid.market, Product.ENERGY, bid.start, bid.direction))
        due = local_instant(local_day(bid.start) - DAY, first_due)
        in_time_mw = [0.0, *(b.volume_mw for b in backing if b.submitted_at and b.submitted_at <= due)][-1]
        at_gate_mw = sum(b.volume_mw for b in backing if b.status in SENT)
        if min(in_time_mw, at_gate_mw) < sold_mw:
            yield (
                bid,
                settlement.backing_penalty(
                    max(sold_mw - in_time_mw, 0), max(sold_mw - at_gate_mw, 0), price, per_hour
                ),
                made_up,
            )


def _energy(session: Session, bid: Bid, prices: _PeriodPrices) -> Iterator[Entry]:
    if (delivery := session.get(Delivery, bid.id)) is None:
        return
    activations, is_energy = activations_of(session, [bid])[bid.id], bid.product is Product.ENERGY
    stated = next(
        (a.price_eur_mwh for a in activations if a.price_eur_mwh is not None),
        bid.awarded_price if is_energy else None,
    )
    price, made_up = prices.get(
        f"{bid.market}_energy_{bid.direction}", bid.price if is_energy else prices.day_ahead[0], stated
    )
    for cash in settlement.activation_cash(
        bid.direction,
        delivery.requested_kwh,
        delivery.energy_kwh,
        delivery.delivered,
        price,
        prices.day_ahead[0],
    ):
        yield bid, cash, made_up or (cash.kind == "penalty" and prices.day_ahead[1])


def _rebound(session: Session, start: datetime, prices: _PeriodPrices) -> Iterator[Entry]:
    if not activations_between(session, start - REBOUND_MIN * MINUTE, start + PERIOD):
        return
    unmanaged = select(Minute.deviation_kw).where(
        Minute.time >= start, Minute.time < start + PERIOD, col(Minute.request_kw).is_(None)
    )
    if deviations_kw := session.exec(unmanaged).all():
        cash = settlement.imbalance_cash(sum(deviations_kw) / 60_000, prices.surplus[0], prices.shortage[0])
        yield None, cash, (prices.surplus if cash.energy_mwh > 0 else prices.shortage)[1]
