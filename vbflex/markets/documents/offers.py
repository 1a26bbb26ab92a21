"""A bid as documents carry it, and the business rules that a schema does not check."""

import math
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from vbflex.markets.rules import PRICE_STEP_EUR, MarketRules
from vbflex.markets.terms import Direction, Product, bid_key
from vbflex.times import PERIOD, floor_time, local_text

_LINKABLE_PERIODS = (1, 2)
_STEP_TOLERANCE = 1e-6  # of one step: far above the error of a float, far below anything that was meant


@dataclass(frozen=True)
class Offer:
    """`key` is shared by all revisions. `links` are the keys of bids whose activation rules this one out."""

    id: str
    key: str
    revision: int
    market: str
    product: Product
    start: datetime
    direction: Direction
    volume_mw: float
    price: float
    baseline_kw: float
    gate: datetime
    divisible: bool = True
    direct: bool = False
    links: tuple[str, ...] = ()
    cancelled: bool = False

    @property
    def end(self) -> datetime:
        return floor_time(self.start) + PERIOD  # in UTC, since local arithmetic slips when the clocks change

    @property
    def quantity_mw(self) -> Decimal:
        """Zero for a cancellation."""
        return fixed_point(0 if self.cancelled else self.volume_mw, 6).normalize()

    @property
    def price_eur(self) -> Decimal:
        return fixed_point(self.price, 2)


@dataclass(frozen=True)
class Party:
    """The provider's Energy Identification Code, and its fleet's name at the system operator."""

    provider_eic: str | None
    resource_id: str | None


def fixed_point(value: float, places: int) -> Decimal:
    """A number without the noise of a float, and without a minus before zero.

    >>> fixed_point(105.39000000000001, 2), fixed_point(-1e-05, 2)
    (Decimal('105.39'), Decimal('0.00'))
    """
    return Decimal(f"{value:z.{places}f}")


def offer_problems(offer: Offer, rules: MarketRules) -> list[str]:
    """A sentence for each rule that the offer breaks.

    A cancellation is held only to what makes it readable, so that no change of the rules can block it.
    """
    numbers = {"volume": offer.volume_mw, "price": offer.price, "baseline": offer.baseline_kw}
    problems = [f"The {name} is not a number." for name, value in numbers.items() if not math.isfinite(value)]
    if offer.start != floor_time(offer.start, PERIOD):
        problems.append(f"The period starts at {local_text(offer.start)}, which is not on a quarter-hour.")
    if offer.cancelled:
        return problems
    return problems + _amount_problems(offer, rules) + _term_problems(offer, rules)


def _amount_problems(offer: Offer, rules: MarketRules) -> list[str]:
    problems = []
    if math.isfinite(volume := offer.volume_mw):
        if volume < rules.minimum_mw:
            problems.append(f"The volume, {volume:.12g} MW, is below the minimum of {rules.minimum_mw:g} MW.")
        elif not _is_multiple(volume, rules.step_mw):
            problems.append(f"The volume, {volume:.12g} MW, is not in steps of {rules.step_mw:g} MW.")
    if math.isfinite(price := offer.price):
        if abs(price) > rules.price_limit_eur:
            problems.append(f"The price, {price:.12g} €, is beyond ±{rules.price_limit_eur:,.0f} €.")
        elif not _is_multiple(price, PRICE_STEP_EUR):
            problems.append(f"The price, {price:.12g} €, is not in whole cents.")
    return problems


def _term_problems(offer: Offer, rules: MarketRules) -> list[str]:
    problems = []
    energy = offer.product is Product.ENERGY
    if offer.product not in rules.products:
        problems.append(f"{rules.title} takes no {offer.product} bids.")
    if not offer.divisible and not rules.indivisible_bids:
        problems.append(f"{rules.title} takes only divisible bids.")
    if offer.direct and not (energy and rules.direct_activation):
        problems.append(f"{rules.title} has no direct activation of {offer.product} bids.")
    if offer.links and not (energy and rules.conditional_links):
        return [*problems, f"{rules.title} takes no links between {offer.product} bids."]
    linkable = {
        bid_key(offer.market, offer.product, floor_time(offer.start) - back * PERIOD, direction)
        for back in _LINKABLE_PERIODS
        for direction in Direction
    }
    problems += [
        f"The link to {link} is not to a bid of this market in the two previous quarter-hours."
        for link in offer.links
        if link not in linkable
    ]
    if len(set(offer.links)) < len(offer.links):
        problems.append("A bid is linked twice.")
    return problems


def _is_multiple(value: float, step: float) -> bool:
    return abs(math.remainder(value, step)) <= step * _STEP_TOLERANCE
