"""What a bid stands to earn, at its own price and at the market's recent one."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlmodel import Session, col, select

from vbflex.markets.calendar import DAY
from vbflex.markets.pricing import Costs, margin
from vbflex.markets.settlement import capacity_factor
from vbflex.markets.terms import Product
from vbflex.pipeline.book.price_list import RECENT_DAYS
from vbflex.store.tables import Bid, Price
from vbflex.times import PERIOD


@dataclass(frozen=True)
class MarketPrice:
    """Of the bid's quarter-hour, on the latest day on which that is over."""

    eur: float
    start: datetime
    synthetic: bool


@dataclass(frozen=True)
class ExpectedMargin:
    """Beyond breaking even, if it is taken in full. The markets pay their own price to the bids that it clears."""

    eur: float
    recent: MarketPrice | None
    clears: bool = True


def margin_eur(costs: Costs, bid: Bid, price: float, volume_mw: float) -> float:
    paid = capacity_factor(costs.capacity_price_per_hour) if bid.product is Product.CAPACITY else 0.25
    return round(margin(bid.product, bid.direction, price, bid.break_even_price) * volume_mw * paid, 2)


def loses_money(bid: Bid) -> bool:
    return margin(bid.product, bid.direction, bid.price, bid.break_even_price) < 0


def expected_margins(
    session: Session, costs: Costs, bids: Sequence[Bid], now: datetime
) -> dict[str, ExpectedMargin]:
    """By id: at the awarded price, or else at the market's recent one, or else at the bid's own."""
    recent, found = _recent_prices(session, bids, now), {}
    for bid in bids:
        known = recent.get((_series(bid), bid.start))
        price = next(
            eur for eur in (bid.awarded_price, known.eur if known else None, bid.price) if eur is not None
        )
        clears = bool(bid.awarded_mw) or margin(bid.product, bid.direction, price, bid.price) >= 0
        found[bid.id] = ExpectedMargin(
            margin_eur(costs, bid, price, bid.awarded_mw or bid.volume_mw) * clears, known, clears
        )
    return found


def _recent_prices(
    session: Session, bids: Sequence[Bid], now: datetime
) -> dict[tuple[str, datetime], MarketPrice]:
    wanted, found = {(_series(bid), bid.start) for bid in bids}, {}
    for back in (days * DAY for days in range(RECENT_DAYS + 1)):
        if not (starts := [start - back for _, start in wanted if start - back + PERIOD <= now]):
            continue
        rows = select(Price.series, Price.start, Price.value, Price.synthetic).where(
            col(Price.series).in_({series for series, _ in wanted}),
            col(Price.start).between(min(starts), max(starts)),
        )
        for series, start, eur, synthetic in session.exec(rows):
            if (key := (series, start + back)) in wanted:
                found[key] = MarketPrice(eur, start, synthetic)
        wanted -= set(found)
    return found


def _series(bid: Bid) -> str:
    return f"{bid.market}_{bid.product}_{bid.direction}"
