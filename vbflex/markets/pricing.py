"""The price at which a bid stops losing money."""

import math

from pydantic import BaseModel, ConfigDict, Field

from vbflex.markets.settlement import LAST_BACKING_PENALTY, UP_PENALTY, capacity_factor
from vbflex.markets.terms import Direction, Product

_HELD_IMBALANCE = 0.1  # of the energy called


class Costs(BaseModel):
    """What delivering costs the aggregator."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    wear_eur_mwh: float = Field(5.0, ge=0)
    rebound_share: float = Field(1.0, ge=0, le=2)
    rebound_swing_up: float = Field(3.0, ge=0)
    rebound_swing_down: float = Field(2.0, ge=0)
    day_ahead_eur_mwh: float = 70.0
    imbalance_spread_eur_mwh: float = Field(20.0, ge=0)
    intraday_spread_eur_mwh: float = Field(2.0, ge=0)
    capacity_activated_share: float = Field(0.3, ge=0, le=1)
    capacity_price_per_hour: bool = False


def break_even_price(
    costs: Costs,
    product: Product,
    direction: Direction,
    risk: float,
    day_ahead_eur_mwh: float | None,
    held: bool = False,
) -> float:
    """A floor for capacity (€/MW) and for up energy, and a ceiling for down energy (€/MWh), in whole cents.

    Energy that is shifted comes back as an imbalance, in swings both ways that each pay the spread. A fleet
    that is `held` to a programme buys it back instead, and only a little is left as an imbalance.
    With probability `risk` nothing is delivered. The energy is then still paid, but all of it is an imbalance, and
    the penalty comes on top.

    >>> break_even_price(Costs(), Product.ENERGY, Direction.DOWN, 0.0, 60.0)
    15.0
    """
    spot = costs.day_ahead_eur_mwh if day_ahead_eur_mwh is None else day_ahead_eur_mwh
    spread, is_up = costs.imbalance_spread_eur_mwh, direction is Direction.UP
    friction = (costs.rebound_swing_up if is_up else costs.rebound_swing_down) * spread + costs.wear_eur_mwh
    if held:
        friction = costs.intraday_spread_eur_mwh + _HELD_IMBALANCE * spread + costs.wear_eur_mwh
    if product is Product.CAPACITY:
        # Activated energy is taken to be settled near the day-ahead price, which leaves the spread and the wear.
        missed = spread + abs(spot) * (UP_PENALTY if is_up else 1)
        cost = costs.capacity_activated_share * 0.25 * ((1 - risk) * friction + risk * missed)
        kept = max(1 - risk * LAST_BACKING_PENALTY, 0.01)
        return _cents_up(cost / kept / capacity_factor(costs.capacity_price_per_hour))
    if is_up:
        cost = (1 - risk) * (costs.rebound_share * spot + friction) + risk * (spot + spread)
        return _cents_up(cost / (1 - math.copysign(risk * UP_PENALTY, cost)))
    worth = (1 - risk) * (costs.rebound_share * spot - friction) + risk * (spot - spread - abs(spot))
    return -_cents_up(-worth)


def margin(product: Product, direction: Direction, price: float, break_even: float) -> float:
    """What a price earns beyond breaking even; negative if it loses money. For down energy the provider pays."""
    return (
        break_even - price
        if product is Product.ENERGY and direction is Direction.DOWN
        else price - break_even
    )


def _cents_up(eur: float) -> float:
    return math.ceil(round(eur * 100, 6)) / 100
