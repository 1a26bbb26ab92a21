"""Cash under P.O. 14.4. Money received is positive. Energy is rounded to 3 decimals and euros to 2."""

import math
from collections.abc import Sequence
from decimal import ROUND_HALF_UP, Decimal
from itertools import pairwise
from typing import NamedTuple

UP_PENALTY = 0.2
FIRST_BACKING_PENALTY = 0.15
LAST_BACKING_PENALTY = 1.5


class Cash(NamedTuple):
    kind: str
    energy_mwh: float  # positive for up
    cash_eur: float


class Assignment(NamedTuple):
    """The energy that one bid was activated for in one period."""

    energy_mwh: float  # positive for up
    price_eur_mwh: float
    automatic: bool = False  # aFRR

    @classmethod
    def of(
        cls, energies_mwh: Sequence[float], prices: Sequence[float], automatic: bool = False
    ) -> "Assignment":
        """Several calls in one direction, at their weighted mean price."""
        total_mwh = sum(energies_mwh)
        worth_eur = sum(mwh * price for mwh, price in zip(energies_mwh, prices, strict=True))
        return cls(total_mwh, worth_eur / total_mwh if total_mwh else 0.0, automatic)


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


def energy_cash(assignment: Assignment) -> Cash:
    """All assigned energy is paid (5, 6 and 7). Down at a positive price is a payment by the provider.

    >>> energy_cash(Assignment(-0.5, 30.0))
    Cash(kind='energy', energy_mwh=-0.5, cash_eur=-15.0)
    """
    energy_mwh = _rounded(3, assignment.energy_mwh)
    return Cash("energy", energy_mwh, _euros(energy_mwh, assignment.price_eur_mwh))


def shortfall_penalty(
    assignments: Sequence[Assignment], imbalance_mwh: float, day_ahead_eur_mwh: float
) -> Cash:
    """For the part of a period's net assignment that its imbalance, positive for up, shows to be missing (8).

    The text nets RR and mFRR, and takes aFRR as delivered. What is missing beyond their net assignment is laid to aFRR,
    at the same rates, since its own are in P.O. 7.2.

    >>> shortfall_penalty([Assignment(1.0, 100.0)], -1.0, 70.0).cash_eur
    -20.0
    """
    sign, unexplained_mwh, penalty_eur = -math.copysign(1, imbalance_mwh), abs(imbalance_mwh), 0.0
    for automatic in (False, True):
        group = [one for one in assignments if one.automatic == automatic]
        missing_mwh = min(unexplained_mwh, max(sign * sum(one.energy_mwh for one in group), 0.0))
        up = [one for one in group if one.energy_mwh > 0]
        mean_up = Assignment.of([one.energy_mwh for one in up], [one.price_eur_mwh for one in up])
        rate = UP_PENALTY * abs(mean_up.price_eur_mwh) if sign > 0 else abs(day_ahead_eur_mwh)
        penalty_eur -= _euros(_rounded(3, missing_mwh), rate)
        unexplained_mwh -= missing_mwh
    return Cash("penalty", 0.0, _euros(penalty_eur))


def imbalance_cash(extra_consumption_mwh: float, up_eur_mwh: float, down_eur_mwh: float) -> Cash:
    """Consuming less than scheduled is an upward imbalance, sold at its price; consuming more is bought."""
    signed_mwh = _rounded(3, -extra_consumption_mwh)
    return Cash("imbalance", signed_mwh, _euros(signed_mwh, up_eur_mwh if signed_mwh > 0 else down_eur_mwh))


def trade_cash(programmes_kw: Sequence[float], price_eur_mwh: float, spread_eur_mwh: float) -> Cash:
    """For the revisions of a period's programme. More is bought and less is sold, and each change pays the spread.

    >>> trade_cash([400, 800, 600], 50.0, 2.0)
    Cash(kind='trade', energy_mwh=-0.05, cash_eur=-2.8)
    """
    sold_mwh = [(before - after) / 4000 for before, after in pairwise(programmes_kw)]
    net_mwh = _rounded(3, sum(sold_mwh))
    return Cash("trade", net_mwh, _euros(net_mwh * price_eur_mwh - sum(map(abs, sold_mwh)) * spread_eur_mwh))


def _euros(*factors: float) -> float:
    return _rounded(2, *factors)


def _rounded(decimals: int, *factors: float) -> float:
    """A product in decimal arithmetic, with halves rounded away from zero as an invoice does."""
    product = Decimal(1)
    for factor in factors:
        product *= Decimal(f"{factor:.9f}")
    return float(product.quantize(Decimal(1).scaleb(-decimals), ROUND_HALF_UP)) + 0.0
