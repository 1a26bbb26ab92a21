import math
from datetime import timedelta

import pytest

from tests.builders import START
from tests.markets.documents.samples import offer
from vbflex.markets.documents import offer_problems
from vbflex.markets.rules import MarketRules, read_rule_set
from vbflex.markets.terms import Product

RULES = {name: MarketRules(**values) for name, values in read_rule_set("es-2026").items()}


@pytest.mark.parametrize(
    "fields",
    [
        {"volume_mw": 1.0, "price": -15000.0},
        {"price": 105.39000000000001},
        {"price": 14999.99, "divisible": False, "direct": True},
        {"links": ("mfrr-energy-20260719T1545Z-down", "mfrr-energy-20260719T1530Z-up")},
        {"market": "afrr", "product": Product.CAPACITY},
        {"cancelled": True, "volume_mw": 0.4, "price": 20000.0},
    ],
)
def test_an_offer_within_the_rules_has_no_problem(fields):
    assert offer_problems(offer(**fields), RULES[fields.get("market", "mfrr")]) == []


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"volume_mw": 0.4}, "0.4 MW, is below the minimum of 1 MW"),
        ({"volume_mw": -3.0}, "below the minimum"),
        ({"volume_mw": 2.5}, "not in steps of 1 MW"),
        ({"volume_mw": math.inf}, "volume is not a number"),
        ({"price": math.nan}, "price is not a number"),
        ({"baseline_kw": math.nan}, "baseline is not a number"),
        ({"price": 105.395}, "105.395 €, is not in whole cents"),
        ({"price": 1e-05}, "not in whole cents"),
        ({"price": -15000.01}, "beyond ±15,000 €"),
        ({"start": START + timedelta(minutes=5)}, "not on a quarter-hour"),
        ({"start": START + timedelta(seconds=1)}, "not on a quarter-hour"),
        ({"product": Product.CAPACITY}, "takes no capacity bids"),
        ({"market": "afrr", "divisible": False}, "only divisible"),
        ({"market": "afrr", "direct": True}, "no direct activation"),
        ({"market": "afrr", "links": ("afrr-energy-20260719T1545Z-up",)}, "takes no links"),
        ({"links": ("mfrr-energy-20260719T1515Z-up",)}, "two previous quarter-hours"),
        ({"links": ("mfrr-energy-20260719T1600Z-down",)}, "two previous quarter-hours"),
        ({"links": ("afrr-energy-20260719T1545Z-up",)}, "a bid of this market"),
        ({"links": ("mfrr-energy-20260719T1545Z-up",) * 2}, "linked twice"),
    ],
)
def test_each_broken_rule_is_named(fields, words):
    [problem] = offer_problems(offer(**fields), RULES[fields.get("market", "mfrr")])
    assert words in problem


def test_a_decimal_step_is_not_spoilt_by_binary_fractions():
    rules = RULES["mfrr"].model_copy(update={"minimum_mw": 0.1, "step_mw": 0.1})
    assert offer_problems(offer(volume_mw=0.1 + 0.2), rules) == []
