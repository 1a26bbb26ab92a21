from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.engine.fleets import paper_devices
from vbflex.engine.assumptions import PRESETS
from vbflex.engine.layout import NEVER
from vbflex.engine.simulator import Simulator
from vbflex.flexibility.obligations import Activations, Call, Obligation
from vbflex.flexibility.outlook import Outlook
from vbflex.flexibility.planning import BidRequest, plan
from vbflex.flexibility.sizing import Sizer
from vbflex.markets.rules import MarketRules, read_rule_set
from vbflex.markets.terms import Direction
from vbflex.times import PERIOD
from vbflex.weather.forecast import Forecast

UP, DOWN = Direction.UP, Direction.DOWN
ORIGIN = datetime(2026, 7, 19, 15, tzinfo=UTC)
# For a fleet much smaller than the paper's, a market a tenth of the size.
RULES = MarketRules(**read_rule_set("es-2026")["mfrr"] | {"minimum_mw": 0.1, "step_mw": 0.1})


def bid(period, direction, volume_kw=0.0, market="mfrr", **terms):
    return Obligation(
        f"{market}-{period}-{direction}", market, ORIGIN + period * PERIOD, direction, volume_kw, **terms
    )


def requests(standing, candidate=None):
    """[trial, period], from each period's first minute; 0 where the fleet is left alone."""
    return np.nan_to_num(Activations(ORIGIN, 262, (0,)).requests_kw(standing, 60, candidate)[:, ::15])


def outcomes(standing, candidate=None):
    return {tuple(row) for row in requests(standing, candidate).tolist()}


def test_the_trials_cover_every_combination_of_two_bids():
    assert outcomes([bid(0, UP, 10), bid(1, DOWN, 20)]) >= {
        (0, 0, 0, 0),
        (-10, 0, 0, 0),
        (0, 20, 0, 0),
        (-10, 20, 0, 0),
    }


def test_the_trials_include_everything_in_one_direction_and_alternation():
    standing = [bid(period, direction, 10) for period in range(4) for direction in Direction]
    assert outcomes(standing) >= {(10,) * 4, (-10,) * 4, (10, -10, 10, -10), (-10, 10, -10, 10)}


def test_one_market_calls_one_direction_but_two_markets_add_up():
    full = {
        row[0]
        for row in outcomes([bid(0, UP, 10), bid(0, DOWN, 25), bid(0, DOWN, 100, "rr")])
        if row[0].is_integer()
    }
    assert full == {0, -10, 25, 100, 90, 125}


def test_a_candidate_always_meets_what_stands_in_its_period_and_direction():
    assert outcomes([bid(1, UP, 10, "rr"), bid(1, DOWN, 20, "rr")], bid(1, UP)) == {(0, -10, 0, 0)}


def test_a_known_activation_is_the_same_in_every_trial():
    called = bid(0, DOWN, 50, calls=(Call(ORIGIN, (30.0,) * 15),))
    assert set(requests([called, bid(2, UP, 10)])[:, 0]) == {30}


def test_a_link_keeps_two_bids_from_both_being_activated():
    parent = bid(0, UP, 10)
    child = bid(1, UP, 20, links=(parent.key,))
    assert requests([parent, child])[:, 1].any()
    assert not requests([parent, child])[:, :2].all(axis=1).any()
    assert not requests([parent], replace(child, volume_kw=0))[:, 0].any()
    assert not requests([child], replace(parent, volume_kw=0))[:, 1].any()


def test_a_direct_bid_may_run_on_through_the_next_period():
    assert outcomes([bid(0, UP, 10, direct=True)]) >= {(-10, -10, 0, 0), (-10, 0, 0, 0), (0, -10, 0, 0)}


def sizer_for(preset="field", seed=0, each=130):
    forecasts = [Forecast.exact(34.55, ORIGIN, 300)]
    assumptions = replace(PRESETS[preset], min_dwell_min=2)
    outlook = Outlook(paper_devices(each), ORIGIN, ORIGIN, 24.0, forecasts, assumptions, (seed,))
    return Sizer(outlook, Simulator(outlook.experiment()))


@pytest.fixture(scope="module")
def sizer():
    return sizer_for()


def guaranteed_kw(sizer, candidate, *standing):
    return sizer.guaranteed_kw(sizer.question(candidate, standing))


def test_an_earlier_delivery_lowers_the_next():
    """The paper's TR bid cannot be delivered twice in a row."""
    whole = sizer_for(each=1000)
    assert guaranteed_kw(whole, bid(3, UP), bid(2, UP, 1300)) < 1300 < guaranteed_kw(whole, bid(3, UP))


def test_a_later_obligation_lowers_an_earlier_candidate(sizer):
    alone_kw = guaranteed_kw(sizer, bid(2, DOWN))
    question = sizer.question(bid(2, DOWN), [bid(6, DOWN, 0.8 * alone_kw, "afrr")])
    assert 0 < sizer.guaranteed_kw(question) < 0.8 * alone_kw
    assert question.tightest.minute // 15 == 6


@pytest.mark.parametrize("preset", ["paper", "field"])
def test_power_offered_in_one_market_is_not_offered_in_another(preset):
    sizer = sizer_for(preset)
    assert guaranteed_kw(sizer, bid(2, DOWN), bid(2, DOWN, 300, "rr")) == pytest.approx(
        guaranteed_kw(sizer, bid(2, DOWN)) - 300, abs=3
    )


def test_the_papers_preset_takes_each_period_alone():
    sizer = sizer_for("paper")
    assert guaranteed_kw(sizer, bid(3, UP), bid(2, UP, 120)) == guaranteed_kw(sizer, bid(3, UP))


def test_a_bid_open_to_direct_activation_is_smaller_as_it_must_last_twice_as_long(sizer):
    assert guaranteed_kw(sizer, bid(2, DOWN, direct=True)) < 0.7 * guaranteed_kw(sizer, bid(2, DOWN))


def test_a_bid_that_cannot_follow_its_predecessor_is_linked_to_it():
    whole, standing, rules = (
        sizer_for(each=1000),
        [bid(2, UP, 1300)],
        MarketRules(**read_rule_set("es-2026")["mfrr"]),
    )
    [plain], [linked] = (
        plan(whole, BidRequest(rules, [bid(3, UP)], may_link=may), standing) for may in (False, True)
    )
    assert plain.guaranteed_kw < 1000 <= linked.guaranteed_kw
    assert linked.candidate.links == (standing[0].key,)


def volumes_kw(sizer, **terms):
    candidates = [bid(period, direction) for period in range(2, 18) for direction in Direction]
    sized = plan(sizer, BidRequest(RULES, candidates, **terms), [])
    return [
        replace(one.candidate, volume_kw=kw)
        for one in sized
        if (kw := 1000 * RULES.volume_mw(one.guaranteed_kw))
    ]


def test_a_days_bids_hold_together_in_trials_that_the_plan_never_saw(sizer):
    planned = volumes_kw(sizer)
    assert len(planned) > 3
    assert (sizer_for(seed=1).first_failures(planned) == NEVER).mean() >= 0.98


def test_the_plan_favours_the_better_paid_period(sizer):
    best = bid(5, DOWN)
    blind, priced = (
        sum(one.volume_kw for one in volumes_kw(sizer, margins=margins) if one.key == best.key)
        for margins in ({}, {best.key: 50.0})
    )
    assert priced >= 500 > blind


def test_a_share_of_the_flexibility_is_left_for_intraday_runs(sizer):
    [whole], [half] = (plan(sizer, BidRequest(RULES, [bid(2, DOWN)], share), []) for share in (1.0, 0.5))
    assert half.guaranteed_kw == whole.guaranteed_kw / 2


@pytest.mark.parametrize(("lost_trials", "bids"), [(3, True), (30, False)])
def test_a_standing_bid_that_fails_within_its_risk_does_not_rule_out_new_bids(lost_trials, bids):
    sizer = sizer_for()
    errors_c = np.zeros((262, 3))
    errors_c[9 * np.arange(lost_trials) % 261 + np.arange(lost_trials) // 29, :2] = 12  # a hot first hour
    weather = Forecast(np.full(300, 34.55), np.array([0, 45, 46]), errors_c, "made up")
    outlook = replace(sizer.outlook, forecasts=[weather])
    sizer, standing = Sizer(outlook, Simulator(outlook.experiment())), [bid(2, UP, 120)]
    assert (sizer.first_failures(standing) != NEVER).sum() == lost_trials
    [sized] = plan(sizer, BidRequest(RULES, [bid(12, DOWN)]), standing)
    assert (sized.guaranteed_kw > 300, len(sizer.lapses)) == (bids, lost_trials * bids)
