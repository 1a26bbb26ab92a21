"""Cash under P.O. 14.4. Money received is positive. Energy is rounded to 3 decimals and euros to 2."""

from decimal import ROUND_HALF_UP, Decimal
from typing import NamedTuple

from vbflex.markets.terms import Direction

UP_PENALTY = 0.2
FIRST_BACKING_PENALTY = 0.15
LAST_BACKING_PENALTY = 1.5


class Cash(NamedTuple):
    kind: str
    energy_mwh: float  # positive for up
    cash_eur: float


def capacity_factor(price_per_hour: bool) -> float:
    """The part of a capacity price that one quarter-hour earns."""
    return 0.25 if price_per_hour else 1.0


def capacity_cash(awarded_mw: float, price_eur_mw: float, price_per_hour: bool) -> Cash:
    return Cash("capacity", 0.0, _euros(awarded_mw, price_eur_mw, capacity_factor(price_per_hour)))


def backing_penalty(
    missing_first_mw: float, missing_last_mw: float, price_eur_mw: float, price_per_hour: bool
) -> Cash:
    """For awarded capacity that had no energy bid behind it when first due, and at the last gate."""
    weighted_mw = FIRST_BACKING_PENALTY * missing_first_mw + LAST_BACKING_PENALTY * missing_last_mw
    return Cash("penalty", 0.0, _euros(-weighted_mw, abs(price_eur_mw), capacity_factor(price_per_hour)))


def energy_cash(direction: Direction, delivered_mwh: float, price_eur_mwh: float) -> Cash:
    """Down at a positive price is a payment by the provider.

    >>> energy_cash(Direction.DOWN, 0.5, 30.0)
    Cash(kind='energy', energy_mwh=-0.5, cash_eur=-15.0)
    """
    signed_mwh = _rounded(3, -direction.sign * delivered_mwh)
    return Cash("energy", signed_mwh, _euros(signed_mwh, price_eur_mwh))


def shortfall_penalty(
    direction: Direction, missing_mwh: float, price_eur_mwh: float, day_ahead_eur_mwh: float
) -> Cash:
    rate = UP_PENALTY * abs(price_eur_mwh) if direction is Direction.UP else abs(day_ahead_eur_mwh)
    return Cash("penalty", 0.0, _euros(-_rounded(3, missing_mwh), rate))


def activation_cash(
    direction: Direction,
    requested_kwh: float,
    supplied_kwh: float,
    delivered: bool,
    price_eur_mwh: float,
    day_ahead_eur_mwh: float,
) -> list[Cash]:
    """A delivered activation is paid as requested. Otherwise what is missing goes unpaid, and is penalised."""
    paid_kwh = requested_kwh if delivered else min(max(supplied_kwh, 0.0), requested_kwh)
    cash = [energy_cash(direction, paid_kwh / 1000, price_eur_mwh)]
    if paid_kwh < requested_kwh:
        cash.append(
            shortfall_penalty(direction, (requested_kwh - paid_kwh) / 1000, price_eur_mwh, day_ahead_eur_mwh)
        )
    return cash


def imbalance_cash(extra_consumption_mwh: float, up_eur_mwh: float, down_eur_mwh: float) -> Cash:
    """Consuming less than scheduled is an upward imbalance, sold at its price; consuming more is bought."""
    signed_mwh = _rounded(3, -extra_consumption_mwh)
    return Cash("imbalance", signed_mwh, _euros(signed_mwh, up_eur_mwh if signed_mwh > 0 else down_eur_mwh))


def _euros(*factors: float) -> float:
    return _rounded(2, *factors)


def _rounded(decimals: int, *factors: float) -> float:
    """A product in decimal arithmetic, with halves rounded away from zero as an invoice does."""
    product = Decimal(1)
    for factor in factors:
        product *= Decimal(f"{factor:.9f}")
    return float(product.quantize(Decimal(1).scaleb(-decimals), ROUND_HALF_UP)) + 0.0
