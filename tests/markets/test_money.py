"""Every expected figure here is worked out in the comment beside it."""

import pytest

from vbflex.markets import settlement
from vbflex.markets.pricing import Costs, break_even_price
from vbflex.markets.terms import Direction, Product

UP, DOWN = Direction.UP, Direction.DOWN


@pytest.mark.parametrize(
    ("direction", "supplied_kwh", "delivered", "price", "expected"),
    [
        (UP, 499.0, True, 120.0, [("energy", 0.5, 60.0)]),  # 2 MW for 15 min, paid as requested
        (DOWN, 500.0, True, 30.0, [("energy", -0.5, -15.0)]),  # the provider pays
        (DOWN, 500.0, True, -10.0, [("energy", -0.5, 5.0)]),  # unless the price is negative
        (UP, 300.0, False, 120.0, [("energy", 0.3, 36.0), ("penalty", 0, -4.8)]),  # 0.2 MWh × 0.2 × 120
        (UP, 300.0, False, -50.0, [("energy", 0.3, -15.0), ("penalty", 0, -2.0)]),  # 0.2 MWh × 0.2 × |−50|
        (DOWN, 300.0, False, 30.0, [("energy", -0.3, -9.0), ("penalty", 0, -16.0)]),  # 0.2 MWh × |−80|
        (
            UP,
            -100.0,
            False,
            100.0,
            [("energy", 0, 0), ("penalty", 0, -10.0)],
        ),  # at worst all 0.5 MWh is missing
    ],
)
def test_an_activation_is_paid_and_its_shortfall_penalised(
    direction, supplied_kwh, delivered, price, expected
):
    assert (
        settlement.activation_cash(direction, 500.0, supplied_kwh, delivered, price, day_ahead_eur_mwh=-80.0)
        == expected
    )


def test_energy_has_three_decimals_and_euros_two_with_halves_rounded_up():
    assert settlement.energy_cash(UP, 0.2505, 105.0) == ("energy", 0.251, 26.36)  # 26.355


def test_a_capacity_price_is_per_quarter_hour_unless_set_to_be_per_hour():
    assert settlement.capacity_cash(3, 12.0, price_per_hour=False).cash_eur == 36
    assert settlement.capacity_cash(3, 12.0, price_per_hour=True).cash_eur == 9


def test_a_missing_backing_bid_costs_a_little_at_first_and_much_at_the_gate():
    assert settlement.backing_penalty(2, 0, 10.0, False).cash_eur == -3  # 2 × 0.15 × 10
    assert settlement.backing_penalty(2, 2, 10.0, False).cash_eur == -33  # and 2 × 1.5 × 10


def test_a_rebound_is_bought_dear_or_sold_cheap():
    assert settlement.imbalance_cash(0.4, up_eur_mwh=50, down_eur_mwh=90) == ("imbalance", -0.4, -36)
    assert settlement.imbalance_cash(-0.4, up_eur_mwh=50, down_eur_mwh=90) == ("imbalance", 0.4, 20)


@pytest.mark.parametrize(
    ("product", "direction", "expected"),
    [
        (Product.ENERGY, UP, 125.52),  # 0.98 p − 0.02 × 0.2 p = 0.98 × (60 + 3 × 20 + 5), so p = 125.512
        (Product.ENERGY, DOWN, 13.77),  # 0.98 p + 0.02 × 60 = 0.98 × (60 − 2 × 20 − 5), so p = 13.776
        (Product.CAPACITY, UP, 5.03),  # (1 − 0.02 × 1.5) p = 0.3 × 0.25 × (3 × 20 + 5), so p = 5.026
    ],
)
def test_break_even_prices_are_rounded_to_the_safe_side(product, direction, expected):
    assert break_even_price(Costs(), product, direction, 0.02, 60.0) == expected
