from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from tests.builders import add_bid
from tests.pipeline.worlds import (
    AUTO,
    MANUAL,
    NOW,
    START,
    add_fleet,
    bids,
    everything,
    gate,
    rows,
    small_world,
)
from vbflex.errors import InputError
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.snapshot import Fleet
from vbflex.markets.calendar import daily_deadlines, delivery_periods
from vbflex.markets.prices.reading import Prices
from vbflex.markets.terms import Direction, Product, Status
from vbflex.pipeline.bidding.explanation import explain_bid
from vbflex.pipeline.bidding.recheck import recheck_standing
from vbflex.pipeline.bidding.runs import activity, open_run, record_bids, run_bidding, size_bids
from vbflex.pipeline.book.awards import record_award
from vbflex.pipeline.book.review import Act, edit, send_now
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.intake.sites import gather_weather
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.store.arrays import save_snapshot
from vbflex.store.series import save_observations, save_prices
from vbflex.store.tables import Alert, Bid, BiddingRun, Outcome
from vbflex.times import MINUTE, PERIOD
from vbflex.weather.series import DatedSeries

UP, DOWN = Direction.UP, Direction.DOWN
EVE = datetime(2026, 7, 18, 13, tzinfo=UTC)  # 15:00 in Madrid


@pytest.fixture
def world(tmp_path):
    workspace = small_world(tmp_path)
    add_fleet(workspace)
    return workspace


def bid_intraday(workspace, market="mfrr", now=NOW):
    return run_bidding(workspace, gate(workspace, market, now), stopped_at(now))


def bid_daily(workspace, number=0, now=EVE, day=date(2026, 7, 19)):
    add_fleet(workspace, now, each=100)
    return run_bidding(workspace, daily_deadlines(workspace.markets, day)[number], stopped_at(now))


def observe(workspace, readings):
    series = DatedSeries(
        np.array([at.timestamp() for at in readings]), np.array([*readings.values()], float), "test"
    )
    with workspace.database.writing() as session:
        save_observations(session, "madrid", series)


def test_a_run_records_both_directions_with_what_they_were_computed_from(world):
    run = bid_intraday(world)
    up, down = bids(world)
    assert (up.id, down.id) == ("mfrr-energy-20260719T1600Z-up-r1", "mfrr-energy-20260719T1600Z-down-r1")
    assert (up.status, up.price, down.price, up.gate, up.created_at) == (
        "proposed",
        150,
        10,
        START - 25 * MINUTE,
        NOW,
    )
    assert all(0 <= bid.guaranteed_kw - 1000 * bid.volume_mw < 100 for bid in (up, down))
    conductance = (1 / generate_fleet(200, 200, 200, spread=0.2).devices.resistance_c_per_kw).to_numpy()
    assert up.baseline_kw == pytest.approx(conductance @ np.repeat([19.5 / 2, 26.5, 10 / 2.5], 200), rel=1e-3)
    assert up.explanation["lead_min"] == 40
    assert "hot.csv" in run.weather_source
    assert (run.assumptions["preset"], run.assumptions["trials"]) == ("field", 35)


def test_the_lead_runs_from_the_snapshot_and_not_from_the_run(tmp_path):
    workspace = small_world(tmp_path)
    add_fleet(workspace, NOW - 22 * MINUTE)
    bid_intraday(workspace)
    assert bids(workspace)[0].explanation["lead_min"] == 62


def test_a_small_fleet_is_kept_below_the_minimum_with_its_shortfall_and_never_sent(tmp_path):
    workspace = small_world(tmp_path, step_mw=1)
    add_fleet(workspace, each=100)
    bid_intraday(workspace)
    assert [(b.status, b.volume_mw, b.guaranteed_kw + b.shortfall_kw) for b in bids(workspace)] == [
        ("below_minimum", 0, 1000)
    ] * 2
    assert all(bid.guaranteed_kw > 0 for bid in bids(workspace))
    assert submit(workspace, stopped_at(NOW), EVERYTHING) == []


def test_running_each_step_twice_changes_nothing(world):
    bid_intraday(world)
    submit(world, stopped_at(NOW + 13 * MINUTE), EVERYTHING)
    before = everything(world)
    bid_intraday(world, now=NOW + MINUTE)
    submit(world, stopped_at(NOW + 14 * MINUTE), EVERYTHING)
    assert everything(world) == before


def test_a_gate_that_closes_during_the_computation_gets_no_bids(world):
    deadline = gate(world)
    pending = open_run(world, deadline, stopped_at(NOW))
    run = record_bids(
        world, pending, size_bids(world, pending, gather_weather(world, NOW), NOW), stopped_at(deadline.at)
    )
    assert (run.outcome, bids(world)) == (Outcome.MISSED_GATE, [])


def test_unset_prices_are_named(tmp_path):
    workspace = Workspace.create(tmp_path)
    with pytest.raises(InputError, match=r"up_eur_mwh and down_eur_mwh under \[markets.mfrr\]"):
        bid_intraday(workspace)


def test_a_price_that_would_lose_money_is_moved_to_break_even(world):
    with world.database.writing() as session:
        save_prices(session, Prices({"day_ahead": {START: 200.0, START + PERIOD: 10.0}}, "test"))
    bid_intraday(world)
    add_fleet(world, NOW + PERIOD)
    bid_intraday(world, now=NOW + PERIOD)
    assert [bid.price for bid in bids(world)] == pytest.approx(
        [(0.86 * 265 + 0.14 * 220) / (1 - 0.028), 10, 150, 0.86 * -35 - 0.14 * 20], abs=0.011
    )


def test_power_sold_as_rr_is_not_offered_again_as_mfrr_and_its_baseline_holds(tmp_path):
    alone, shared = small_world(tmp_path / "alone"), small_world(tmp_path / "shared")
    add_fleet(shared, NOW - 2 * PERIOD)
    bid_intraday(shared, "rr", NOW - 2 * PERIOD)
    submit(shared, stopped_at(NOW - 2 * PERIOD), EVERYTHING)
    for workspace in (alone, shared):
        observe(workspace, {NOW: 35.0})
        add_fleet(workspace)
        bid_intraday(workspace)
    [rr], [mfrr], [free] = (
        bids(w, market=m, direction=DOWN) for w, m in ((shared, "rr"), (shared, "mfrr"), (alone, "mfrr"))
    )
    assert rr.start == mfrr.start
    assert mfrr.baseline_kw == rr.baseline_kw < free.baseline_kw
    highest_kw = free.baseline_kw + free.guaranteed_kw
    assert mfrr.baseline_kw + 1000 * rr.volume_mw + mfrr.guaranteed_kw == pytest.approx(highest_kw, abs=5)
    assert rr.key in mfrr.explanation["limited_by"]


def test_observations_after_a_decision_do_not_change_it(tmp_path):
    results = []
    for name, later_c, earlier_c in (("same", 34, 34), ("future", 10, 34), ("past", 34, 30)):
        workspace = small_world(tmp_path / name)
        add_fleet(workspace)
        observe(workspace, {NOW - 20 * MINUTE: earlier_c, NOW + MINUTE: later_c, START: later_c})
        bid_intraday(workspace)
        results.append([(bid.guaranteed_kw, bid.baseline_kw) for bid in bids(workspace)])
    assert results[0] == results[1] != results[2]


def test_each_site_has_its_own_weather(tmp_path):
    workspace = small_world(
        tmp_path, tables='[[sites]]\nname = "Burgos"\nlatitude = 42\nlongitude = -3\nweather = "mild.csv"'
    )
    (tmp_path / "mild.csv").write_text((tmp_path / "hot.csv").read_text().replace(",34", ",29"))
    fleet = Fleet.of(generate_fleet(0, 0, 300).devices.assign(site=[None, "burgos", "burgos"] * 100))
    with workspace.database.writing() as session:
        save_snapshot(session, replace(fleet, measured_at=NOW), "test", NOW)
    bid_intraday(workspace)
    assert bids(workspace)[0].baseline_kw == pytest.approx(100 * 10 / 5 + 200 * 5 / 5)


@pytest.mark.parametrize(
    ("day", "periods"), [(date(2026, 3, 29), 92), (date(2026, 10, 25), 100), (date(2028, 2, 29), 96)]
)
def test_a_day_ahead_run_records_every_period_of_an_odd_day(tmp_path, day, periods):
    small_world(tmp_path)
    (tmp_path / SETTINGS_FILE).write_text(
        (tmp_path / SETTINGS_FILE).read_text().replace("hot.csv", "synthetic")
    )
    workspace = Workspace(tmp_path)
    run = bid_daily(workspace, now=daily_deadlines(workspace.markets, day)[0].at - 60 * MINUTE, day=day)
    assert len(bids(workspace)) == 2 * periods
    assert [bid.start for bid in bids(workspace, direction=UP)] == delivery_periods(day)
    assert "synthetic" in run.weather_source


def test_any_bid_is_computed_again_to_the_same_figure(tmp_path):
    workspace = small_world(tmp_path)
    with workspace.database.writing() as session:
        save_prices(session, Prices({"afrr_capacity_down": {START + 8 * PERIOD: 50.0}}, "test"))
    bid_daily(workspace)
    submit(workspace, stopped_at(EVE), EVERYTHING)
    add_fleet(workspace)
    bid_intraday(workspace)
    daily = bids(workspace, market="afrr", status=Status.SUBMITTED)
    assert bids(workspace, start=START + 8 * PERIOD, direction=DOWN)[0].explanation["cap_kw"] > 0
    for bid in (
        daily[0],
        daily[-1],
        bids(workspace, market="afrr", direction=UP)[50],
        *bids(workspace, market="mfrr"),
    ):
        explained = explain_bid(workspace, bid.id)
        assert explained.guaranteed_kw == bid.guaranteed_kw


def test_an_explanation_has_the_curve_and_the_share_of_each_kind(world):
    bid_intraday(world)
    explained = explain_bid(world, bids(world, direction=DOWN)[0].id)
    assert explained.curve[0].probability == 1 > explained.curve[-1].probability
    assert sum(explained.kind_shares.values()) == pytest.approx(1)
    assert explained.kind_shares["water_heater"] > explained.kind_shares["fridge"]


def test_under_todays_rules_sold_capacity_is_backed_and_first_mfrr_bids_are_revised(tmp_path):
    workspace = small_world(tmp_path, "es-2026")
    bid_daily(workspace)
    sold = submit(workspace, stopped_at(EVE + 58 * MINUTE))[:2]
    with workspace.database.writing() as session:
        for bid in sold:
            record_award(session, session.get_one(Bid, bid.id), 0.1, 9.0, EVE + 90 * MINUTE, "test")
    bid_daily(workspace, 1, EVE + timedelta(hours=4))
    backing = bids(workspace, market="afrr", product="energy")
    assert [(b.start, b.direction, b.volume_mw, b.baseline_kw) for b in backing] == [
        (b.start, b.direction, 0.1, b.baseline_kw) for b in sold
    ]
    assert {(b.first_due, b.start - b.gate) for b in backing} == {(EVE + timedelta(hours=5), 25 * MINUTE)}
    assert len(submit(workspace, stopped_at(EVE + timedelta(hours=4, minutes=58)))) == 2
    bid_daily(workspace, 2, EVE + timedelta(hours=7))
    assert len(bids(workspace, market="mfrr", first_due=EVE + timedelta(hours=8))) == 192

    now = sold[0].start - 40 * MINUTE
    add_fleet(workspace, now, each=100)
    for market in ("afrr", "mfrr"):
        bid_intraday(workspace, market, now)
    assert [(b.volume_mw, b.first_due) for b in bids(workspace, key=backing[0].key, revision=2)] == [
        (0.1, None)
    ]
    assert len(bids(workspace, market="mfrr", start=sold[0].start, revision=2)) == 2


def test_a_healthy_fleet_passes_the_recheck_untouched(world):
    bid_intraday(world)
    submit(world, stopped_at(NOW), EVERYTHING)
    add_fleet(world, NOW + MINUTE, each=220)
    before = everything(world)
    assert recheck_standing(world, stopped_at(NOW + MINUTE)) == []
    assert everything(world) == before


@pytest.mark.parametrize("approval", [AUTO, MANUAL])
def test_a_shrunken_fleet_lowers_one_bid_and_withdraws_the_other(tmp_path, approval):
    workspace = small_world(tmp_path, mfrr=approval)
    add_fleet(workspace)
    bid_intraday(workspace)
    up, down = (send_now(workspace, bid.id, None, Act("test", stopped_at(NOW))) for bid in bids(workspace))
    add_fleet(workspace, NOW + MINUTE, available=0.3)
    assert recheck_standing(workspace, stopped_at(NOW + MINUTE)) == [up.key, down.key]
    submit(workspace, stopped_at(NOW + 13 * MINUTE), EVERYTHING)
    assert [bid.status for bid in bids(workspace, key=up.key)] == ["withdrawn", "below_minimum"]
    assert [bid.status for bid in bids(workspace, key=down.key)] == ["superseded", "submitted"]
    assert 0 < bids(workspace, key=down.key)[1].volume_mw < down.volume_mw / 2


def test_after_the_gate_a_shrunken_fleet_gives_one_alert_and_changes_no_bid(world):
    bid_intraday(world)
    submit(world, stopped_at(NOW), EVERYTHING)
    before = bids(world)
    for later in (20, 25):
        add_fleet(world, NOW + later * MINUTE, available=0.3)
        recheck_standing(world, stopped_at(NOW + later * MINUTE))
    assert [(alert.kind, before[1].id in alert.message) for alert in rows(world, Alert)] == [
        ("undeliverable", True)
    ]
    assert bids(world) == before
    assert len(rows(world, BiddingRun)) == 1


def backed(root, sold_mw):
    """Down capacity for `START`, sold and backed the evening before."""
    workspace = small_world(root, "es-2026")
    sold = add_bid(
        workspace,
        market="afrr",
        product=Product.CAPACITY,
        direction=DOWN,
        volume_mw=sold_mw,
        baseline_kw=480.0,
    )
    submit(workspace, stopped_at(EVE), EVERYTHING)
    with workspace.database.writing() as session:
        record_award(session, session.get_one(Bid, sold.id), sold_mw, 9.0, EVE, "test")
    run_bidding(
        workspace,
        daily_deadlines(workspace.markets, date(2026, 7, 19))[1],
        stopped_at(EVE + timedelta(hours=4)),
    )
    return workspace


def test_a_backing_bid_that_is_lowered_is_still_sent_when_first_due(tmp_path):
    workspace, evening = backed(tmp_path, 0.7), EVE + timedelta(hours=4, minutes=15)
    add_fleet(workspace, evening, each=190, available=0.7)
    recheck_standing(workspace, stopped_at(evening))
    [sent] = submit(workspace, stopped_at(EVE + timedelta(hours=4, minutes=58)))
    assert (sent.revision, sent.volume_mw < 0.7) == (2, True)


def test_a_lowered_backing_bid_does_not_take_back_power_that_mfrr_has_since_been_given(tmp_path):
    workspace = backed(tmp_path, 0.6)
    edit(
        workspace,
        bids(workspace, market="afrr", product="energy")[0].id,
        None,
        Act("test", stopped_at(EVE)),
        volume_mw=0.1,
    )
    submit(workspace, stopped_at(EVE + timedelta(hours=4)), EVERYTHING)
    with workspace.database.writing() as session:  # as if a recheck had lowered it, and not an operator
        session.get_one(Bid, bids(workspace, product="energy")[-1].id).operator_terms = {}
    add_fleet(workspace)
    for market in ("mfrr", "afrr"):
        bid_intraday(workspace, market)
    assert bids(workspace, market="mfrr", direction=DOWN)[0].volume_mw > 0.5
    assert bids(workspace, market="afrr", product="energy")[-1].volume_mw <= 0.2


def test_a_long_daily_run_does_not_hold_up_an_intraday_one(world):
    with world.exclusive(activity(daily_deadlines(world.markets, date(2026, 7, 20))[0])):
        assert bid_intraday(world).outcome is Outcome.DONE
