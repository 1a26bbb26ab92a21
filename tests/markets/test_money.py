"""Every expected figure here is worked out in the comment beside it."""

import pytest

from vbflex.markets import settlement
from vbflex.markets.pricing import Costs, break_even_price
from vbflex.markets.settlement import Assignment
from vbflex.markets.terms import Direction, Product

UP, DOWN = Direction.UP, Direction.DOWN


@pytest.mark.parametrize(
    ("assigned_mwh", "metered_mwh", "price", "expected"),
    [
        (0.5, 0.5, 120.0, (60, 0, 0)),
        (-0.5, -0.5, 30.0, (-15, 0, 0)),  # for down, the provider pays
        (-0.5, -0.5, -10.0, (5, 0, 0)),  # unless the price is negative
        (1.0, 0.0, 100.0, (100, -300, -20)),  # all is paid, all is bought back, and 0.2 × 100 comes on top
        (0.5, 0.3, -50.0, (-25, -60, -2)),  # 0.2 MWh × 300, and × 0.2 × |−50|
        (0.5, -0.1, 100.0, (50, -180, -10)),  # 0.6 MWh of imbalance, but only the 0.5 assigned can be missing
        (0.5, 0.6, 100.0, (50, 4, 0)),  # too much is a surplus, sold at 40, and is not penalised
        (-0.5, -0.3, 30.0, (-15, 8, -16)),  # 0.2 MWh sold at 40, and 0.2 MWh × |−80|
    ],
)
def test_assigned_energy_is_paid_a_shortfall_is_an_imbalance_and_the_penalty_comes_on_top(
    assigned_mwh, metered_mwh, price, expected
):
    assigned, imbalance_mwh = Assignment(assigned_mwh, price), metered_mwh - assigned_mwh
    cash = (
        settlement.energy_cash(assigned),
        settlement.imbalance_cash(-imbalance_mwh, up_eur_mwh=40, down_eur_mwh=300),
        settlement.shortfall_penalty([assigned], imbalance_mwh, day_ahead_eur_mwh=-80.0),
    )
    assert tuple(one.cash_eur for one in cash) == expected


@pytest.mark.parametrize(
    ("assignments", "imbalance_mwh", "expected"),
    [
        ([(0.3, 100), (0.1, 200)], -0.4, -10),  # 0.4 MWh × 0.2 × the weighted mean, 125
        ([(0.5, 100), (-0.3, 20)], -0.5, -4),  # only the net 0.2 MWh can be missing
        ([(0.2, 100), (0.3, 150, True)], -0.3, -7),  # 0.2 MWh of mFRR × 20, and then 0.1 of aFRR × 30
    ],
)
def test_the_penalty_is_on_the_periods_net_assignment(assignments, imbalance_mwh, expected):
    penalty = settlement.shortfall_penalty([Assignment(*one) for one in assignments], imbalance_mwh, 70.0)
    assert penalty.cash_eur == expected


def test_energy_has_three_decimals_and_euros_two_with_halves_rounded_up():
    assert settlement.energy_cash(Assignment(0.2505, 105.0)) == ("energy", 0.251, 26.36)  # 26.355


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
        (
            Product.ENERGY,
            UP,
            124.6,
        ),  # p − 0.02 × 0.2 p = 0.98 × (60 + 3 × 20 + 5) + 0.02 × 80, so p = 124.598
        (Product.ENERGY, DOWN, 14.3),  # p = 0.98 × (60 − 2 × 20 − 5) + 0.02 × (40 − 60)
        (
            Product.CAPACITY,
            UP,
            4.98,
        ),  # (1 − 0.02 × 1.5) p = 0.3 × 0.25 × (0.98 × 65 + 0.02 × 32), so p = 4.975
    ],
)
def test_break_even_prices_are_rounded_to_the_safe_side(product, direction, expected):
    assert break_even_price(Costs(), product, direction, 0.02, 60.0) == expected
