"""The prices that settle one period."""

from datetime import datetime
from typing import NamedTuple

from sqlmodel import Session

from vbflex.markets.prices.reading import SERIES
from vbflex.markets.pricing import Costs
from vbflex.markets.terms import Direction, Product
from vbflex.store.series import load_prices
from vbflex.store.tables import Activation, Bid
from vbflex.times import PERIOD


class Quote(NamedTuple):
    eur: float
    made_up: bool = False  # or assumed
    awaited: bool = False  # the real one has still to be imported


class PeriodPrices:
    def __init__(self, session: Session, costs: Costs, start: datetime) -> None:
        self._start = start
        self._stored = {
            series: row for (series, _), row in load_prices(session, SERIES, start, start + PERIOD).items()
        }
        self.day_ahead = self.quote("day_ahead", costs.day_ahead_eur_mwh)
        self.surplus = self.quote("imbalance_up", self.day_ahead.eur - costs.imbalance_spread_eur_mwh)
        self.shortage = self.quote("imbalance_down", self.day_ahead.eur + costs.imbalance_spread_eur_mwh)

    def quote(self, series: str, assumed: float, stated: float | None = None) -> Quote:
        """The price that the system operator stated, or else the stored one, or else the assumed one."""
        if stated is not None:
            return Quote(stated)
        row = self._stored.get(series)
        return Quote(row.value, row.synthetic) if row else Quote(assumed, made_up=True, awaited=True)

    def of_activation(self, bid: Bid, activation: Activation) -> Quote:
        """A direct activation that runs through two quarter-hours has a price in each (6.2).

        That is its own, or the scheduled price of the quarter-hour where that is better for the provider.
        """
        series, is_energy = f"{bid.market}_energy_{bid.direction}", bid.product is Product.ENERGY
        stated = activation.price_eur_mwh
        if stated is None and is_energy and (self._start == bid.start or activation.start < self._start):
            stated = bid.awarded_price
        own = self.quote(series, bid.price if is_energy else self.day_ahead.eur, stated)
        next_period = bid.start + PERIOD
        if not (activation.end > next_period or (bid.direct and activation.start > bid.start)):
            return own
        if stated is None or series not in self._stored:
            return own._replace(awaited=True)
        better = max if bid.direction is Direction.UP else min
        return better(own, self.quote(series, stated), key=lambda quote: quote.eur)
