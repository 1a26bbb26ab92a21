import csv
import json
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from vbflex.engine.assumptions import PRESETS
from vbflex.fleet.generate import generate_fleet
from vbflex.markets.prices.reading import Prices
from vbflex.markets.pricing import Costs
from vbflex.markets.terms import Direction
from vbflex.studies.backtest.days import BLIND, FIELD, PAPER, Backtest, Delivered, Result
from vbflex.studies.backtest.summary import cash_eur, delivered_share
from vbflex.times import PERIOD
from vbflex.weather.series import DatedSeries, TypicalYear

START = datetime(2020, 7, 19, 16, tzinfo=UTC)
HOURS_S = START.timestamp() + 3600 * np.arange(-100.0, 100)


def small_backtest(observed_c, leads_min=(60,), day_ahead_before=None):
    """The typical year says 30 °C."""
    year, observed = (
        TypicalYear(np.full(8760, 30.0), "flat"),
        DatedSeries(HOURS_S, observed_c + 0 * HOURS_S, "synthetic"),
    )
    assumptions = replace(PRESETS["field"], risk=0.1)
    return Backtest(
        generate_fleet(150, 150, 150), year, observed, assumptions, leads_min, day_ahead_before, 20.0, 22.0, 0
    )


def test_changing_the_weather_after_a_decision_changes_its_outcome_but_not_the_decision():
    steady, shocked = (
        small_backtest(np.where(START.timestamp() - 3600 < HOURS_S, later_c, 32.0)).replay([START])
        for later_c in (32, 45)
    )
    assert [result.power_kw for result in steady] == [result.power_kw for result in shocked]
    delivered = [
        [r.delivery.delivered for r in results if (r.method, r.direction) == (FIELD, "up")]
        for results in (steady, shocked)
    ]
    assert delivered == [[True], [False]]


def test_a_day_ahead_decision_is_blind_to_the_evening_before():
    decided_s = datetime(2020, 7, 18, 13, tzinfo=UTC).timestamp()
    steady, shocked = (
        small_backtest(np.where(decided_s < HOURS_S, c, 32.0), (), timedelta(hours=9)).replay([START])
        for c in (32, 45)
    )
    assert [result.power_kw for result in steady] == [result.power_kw for result in shocked]


def test_in_weather_hotter_than_the_typical_year_the_papers_up_bid_fails_and_the_fields_holds():
    up = {r.method: r for r in small_backtest(37.0).replay([START]) if r.direction is Direction.UP}
    assert up[FIELD].delivery.delivered
    assert not up[PAPER].delivery.delivered
    assert up[BLIND].power_kw < up[FIELD].power_kw < up[FIELD].perfect_kw


def test_the_rebound_gives_back_about_the_energy_that_was_shifted():
    down = next(r for r in small_backtest(32.0).replay([START]) if (r.method, r.direction) == (FIELD, "down"))
    assert sum(down.delivery.rebound_kwh) == pytest.approx(-down.delivery.supplied_kwh, rel=0.25)


def test_periods_without_observations_are_never_sampled():
    test = small_backtest(30.0)
    kept = np.abs(HOURS_S - START.timestamp()) > 3 * 3600
    gappy = replace(test, observed=DatedSeries(HOURS_S[kept], np.full(kept.sum(), 30.0), "gappy"))
    [periods] = gappy.sample(date(2020, 7, 19), date(2020, 7, 19), 0)
    assert START not in periods
    assert len(periods) > 50
    assert [len(day) for day in test.sample(date(2020, 7, 17), date(2020, 7, 20), 16)] == [8, 8]


def test_the_interval_is_clopper_pearsons_and_widens_when_failures_share_a_day():
    apart = [(day, day >= 2) for day in range(20)]
    assert delivered_share(apart) == pytest.approx((0.9, 0.6830, 0.9877), abs=1e-4)
    assert delivered_share(apart * 10) == pytest.approx(delivered_share(apart))


def test_money_counts_the_rebound_and_nothing_for_a_bid_that_would_not_be_taken():
    done = Delivered(True, 500.0, (300.0, -100.0), 0, 0, 0.0, 0.0)
    result = Result("30 min", FIELD, START, Direction.UP, 2000.0, 2000.0, done)

    def cash(**prices):
        series = {"day_ahead": 60.0, "imbalance_up": 40.0, "imbalance_down": 80.0} | prices
        return cash_eur(
            result,
            done,
            Prices({s: {START + k * PERIOD: p for k in range(3)} for s, p in series.items()}, "test"),
            Costs(),
            0.02,
        )

    assert cash(mfrr_energy_up=130.0) == 0.5 * 130 - 0.3 * 80 + 0.1 * 40
    assert cash(mfrr_energy_up=70.0) == 0
    assert cash() is None


def test_the_command_reports_real_weather_as_a_table_a_csv_and_a_page(cli, reference_data, tmp_path):
    cli(
        "fleet",
        "generate",
        "--fridges",
        0,
        "--water-heaters",
        400,
        "--heat-pumps",
        100,
        "--out",
        tmp_path / "fleet.csv",
    )
    weather = reference_data / "weather"
    files = (
        "--weather",
        weather / "tmy_40.417_-3.704_2005_2014.csv",
        "--observed",
        weather / "madrid_observed_2019_2020.csv",
    )
    command = ("backtest", tmp_path / "fleet.csv", *files, "--lead", 30, "--sample", 4, "--out", tmp_path)
    table = cli(*command, "--from", "2020-07-01", "--to", "2020-07-31")
    assert all(
        words in table.stdout
        for words in ("no bids", "summer", "€, synthetic", "only the weather", "observations took the power")
    )
    stored = list(csv.DictReader((tmp_path / "backtest.csv").read_text().splitlines()))
    again = json.loads(cli(*command, "--from", "2020-07-01", "--to", "2020-07-31", "--json").stdout)["rows"]
    assert [(row["method"], int(row["bids"])) for row in stored] == [
        (row["method"], row["bids"]) for row in again
    ]
    assert "data:image/svg+xml" in (tmp_path / "backtest.html").read_text()
    outside = cli(*command, "--from", "2024-01-01", "--to", "2024-01-02")
    assert (outside.returncode, "no observations from 2024-01-01" in outside.stderr) == (2, True)
