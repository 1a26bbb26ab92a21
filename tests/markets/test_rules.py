import tomllib
from datetime import UTC, date, datetime
from importlib.resources import files

import pytest

from vbflex.markets.calendar import daily_deadlines, delivery_periods, gate_of, next_gates
from vbflex.markets.rules import MarketRules, read_rule_set, rule_set_names
from vbflex.markets.terms import Direction, Product


def markets(name):
    return {market: MarketRules(**values) for market, values in read_rule_set(name).items()}


def utc(*when):
    return datetime(*when, tzinfo=UTC)


@pytest.mark.parametrize(
    ("day", "periods"), [(date(2026, 3, 29), 92), (date(2026, 10, 25), 100), (date(2028, 2, 29), 96)]
)
def test_a_day_has_as_many_periods_as_its_clock_gives(day, periods):
    assert len(set(delivery_periods(day))) == periods


@pytest.mark.parametrize(
    ("guaranteed_kw", "volume_mw", "shortfall_kw"),
    [(0, 0, 1000), (999.9, 0, 0.1), (1000, 1, 0), (1482.9, 1, 0), (1999.999, 1, 0), (3608, 3, 0)],
)
def test_volume_is_the_guarantee_rounded_down_and_nothing_below_the_minimum(
    guaranteed_kw, volume_mw, shortfall_kw
):
    rules = markets("es-2023")["mfrr"]
    assert (rules.volume_mw(guaranteed_kw), rules.shortfall_kw(guaranteed_kw)) == (volume_mw, shortfall_kw)


def test_a_finer_step_is_not_lost_to_binary_fractions():
    rules = markets("es-2026")["mfrr"].model_copy(update={"step_mw": 0.1})
    assert [rules.volume_mw(kw) for kw in (1200, 1299.9, 2300)] == [1.2, 1.2, 2.3]


def test_up_means_consuming_less():
    assert Direction.UP.sign * 1482.9 == -1482.9


def test_the_papers_gates():
    rules, start = markets("es-2023"), utc(2026, 7, 19, 16)
    assert gate_of(rules["afrr"], Product.CAPACITY, start) == utc(2026, 7, 18, 14)
    assert gate_of(rules["afrr"], Product.CAPACITY, utc(2026, 2, 7, 1)) == utc(2026, 2, 6, 15)
    assert gate_of(rules["mfrr"], Product.ENERGY, start) == utc(2026, 7, 19, 15, 35)
    assert gate_of(rules["rr"], Product.ENERGY, start) == utc(2026, 7, 19, 15, 5)


def test_todays_rules_have_no_rr_and_three_daily_deadlines():
    deadlines = daily_deadlines(markets("es-2026"), date(2026, 7, 19))
    assert list(markets("es-2026")) == ["afrr", "mfrr"]
    assert [(d.market, d.product, d.at) for d in deadlines] == [
        ("afrr", "capacity", utc(2026, 7, 18, 14)),
        ("afrr", "energy", utc(2026, 7, 18, 18)),
        ("mfrr", "energy", utc(2026, 7, 18, 21)),
    ]


def test_a_gate_that_is_closing_now_is_not_the_next_one():
    mfrr = {"mfrr": markets("es-2023")["mfrr"]}
    assert next_gates(mfrr, utc(2026, 7, 19, 15, 34, 59))[0].first_period == utc(2026, 7, 19, 16)
    assert next_gates(mfrr, utc(2026, 7, 19, 15, 35))[0].first_period == utc(2026, 7, 19, 16, 15)


@pytest.mark.parametrize("name", rule_set_names())
def test_every_rule_names_its_source(name):
    rules = tomllib.loads((files("vbflex.data") / "rules" / f"{name}.toml").read_text(encoding="utf-8"))
    sources = rules.pop("sources")
    assert all(
        entry["source"] in sources
        for market in rules.values()
        for key, entry in market.items()
        if key != "title"
    )
