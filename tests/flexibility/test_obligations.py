from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from benchmarks import standing as benchmark
from tests.engine.fleets import paper_devices
from vbflex.engine.assumptions import PRESETS
from vbflex.engine.confidence import allowed_failures
from vbflex.engine.simulator import Simulator
from vbflex.flexibility.obligations import Call, Obligation
from vbflex.flexibility.outlook import Outlook
from vbflex.flexibility.patterns import PLAYS, Patterns
from vbflex.flexibility.planning import BidRequest, plan
from vbflex.flexibility.sizing import Sizer, assumptions_behind
from vbflex.markets.rules import MarketRules, read_rule_set
from vbflex.markets.terms import Direction
from vbflex.times import MINUTE, PERIOD
from vbflex.weather.forecast import Forecast

UP, DOWN = Direction.UP, Direction.DOWN
ORIGIN = datetime(2026, 7, 19, 15, tzinfo=UTC)
# For a fleet much smaller than the paper's, a market a tenth of the size.
RULES = MarketRules(**read_rule_set("es-2026")["mfrr"] | {"minimum_mw": 0.1, "step_mw": 0.1})


def bid(period, direction, volume_kw=0.0, market="mfrr", **terms):
    return Obligation(
        f"{market}-{period}-{direction}", market, ORIGIN + period * PERIOD, direction, volume_kw, **terms
    )


def outcomes(standing, candidate=None, minutes=(0, 15, 30, 45)):
    """What the plays ask for in some minutes; 0 where the fleet is left alone."""
    shares, asked_kw = Patterns(262, (0,)).shares(standing, candidate), 0
    for o in (*standing, *([candidate] if candidate else ())):
        before = (o.start - ORIGIN) // MINUTE
        asked_kw += (
            o.direction.sign
            * o.volume_kw
            * np.pad(shares[o.key], ((0, 0), (before, 60 - before - o.minutes)))
        )
    return {tuple(row) for row in asked_kw[:, minutes].tolist()}


def test_the_plays_cover_every_combination_of_two_bids():
    every = {(0, 0, 0, 0), (-10, 0, 0, 0), (0, 20, 0, 0), (-10, 20, 0, 0)}
    assert outcomes([bid(0, UP, 10), bid(1, DOWN, 20)]) >= every


def test_the_plays_include_everything_in_one_direction_and_alternation():
    standing = [bid(period, direction, 10) for period in range(4) for direction in Direction]
    assert outcomes(standing) >= {(10,) * 4, (-10,) * 4, (10, -10, 10, -10), (-10, 10, -10, 10)}


def test_every_trial_calls_every_bid_in_full_whatever_else_stands():
    standing = [
        bid(period, direction, 10, "afrr", both_ways=True) for period in range(4) for direction in Direction
    ]
    standing += [bid(0, UP, 10, direct=True), bid(0, DOWN, 10)]
    standing += [
        bid(k, UP, 10, links=tuple(o.key for o in standing[8:]) + ("mfrr-1-up",) * (k - 1)) for k in (1, 2)
    ]
    for shares in Patterns(262, (0,)).shares(standing).values():
        assert (shares == 1).all(axis=1).reshape(-1, 262).any(axis=0).all()


def test_two_markets_that_offer_the_same_direction_are_called_together():
    asked = outcomes([bid(0, UP, 10), bid(0, DOWN, 25), bid(0, DOWN, 100, "rr")])
    assert {row[0] for row in asked if row[0].is_integer()} == {0, -10, 125}


def test_a_candidate_is_also_called_with_nothing_before_it():
    standing = [bid(period, UP, 10) for period in range(3)]
    assert outcomes(standing, bid(3, UP, 20)) >= {(0, 0, 0, -20), (-10, -10, -10, -20)}


@pytest.mark.parametrize("both_ways", [True, False])
def test_only_afrr_is_called_both_ways_in_one_period(both_ways):
    asked = outcomes([bid(0, direction, 10, both_ways=both_ways) for direction in Direction], minutes=(0, 14))
    assert ((-10, 10) in asked, (10, -10) in asked) == (both_ways, both_ways)


def test_a_link_keeps_two_bids_from_both_being_activated():
    parent = bid(0, UP, 10)
    child = bid(1, UP, 20, links=(parent.key,))
    for asked in (outcomes([parent, child]), outcomes([parent], child), outcomes([child], parent)):
        assert asked >= {(-10, 0, 0, 0), (0, -20, 0, 0)}
        assert not any(row[0] and row[1] for row in asked)
    activated = replace(parent, calls=(Call(ORIGIN, (10.0,) * 15),))
    assert not Patterns(262, (0,)).shares([activated, child])[child.key].any()


def test_a_direct_bid_may_run_on_through_the_next_period():
    assert outcomes([bid(0, UP, 10, direct=True)]) >= {(-10, -10, 0, 0), (0, -10, 0, 0)}


def sizer_for(preset="field", seed=0, each=130):
    forecasts = [Forecast.exact(34.55, ORIGIN, 300)]
    assumptions = replace(PRESETS[preset], min_dwell_min=2)
    outlook = Outlook(paper_devices(each), ORIGIN, ORIGIN, 24.0, forecasts, assumptions, (seed,))
    return Sizer(outlook, Simulator(outlook.experiment(PLAYS)))


@pytest.fixture(scope="module")
def sizer():
    return sizer_for()


def guaranteed_kw(sizer, candidate, *standing):
    return sizer.guaranteed_kw(sizer.evaluator(candidate, standing))


def test_an_earlier_delivery_lowers_the_next():
    """The paper's TR bid cannot be delivered twice in a row."""
    whole = sizer_for(each=1000)
    assert guaranteed_kw(whole, bid(3, UP), bid(2, UP, 1300)) < 1300 < guaranteed_kw(whole, bid(3, UP))


def test_a_later_obligation_lowers_an_earlier_candidate(sizer):
    alone_kw = guaranteed_kw(sizer, bid(2, DOWN))
    evaluator = sizer.evaluator(bid(2, DOWN), [bid(6, DOWN, 0.8 * alone_kw, "afrr")])
    assert 0 < sizer.guaranteed_kw(evaluator) < 0.8 * alone_kw
    assert evaluator.tightest.minute // 15 == 6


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
    assert max(sizer_for(seed=1).failures(planned).values()) <= 0.02 * 262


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


def with_a_hot_first_hour(lost_trials):
    """So hot in some trials that an up bid of 120 kW in the third period fails there."""
    errors_c = np.zeros((262, 3))
    errors_c[7 * np.arange(lost_trials), :2] = 12
    weather = Forecast(np.full(300, 34.55), np.array([0, 45, 46]), errors_c, "made up")
    outlook = replace(sizer_for().outlook, forecasts=[weather])
    return Sizer(outlook, Simulator(outlook.experiment(PLAYS)))


def test_a_bid_that_fails_one_call_in_twenty_is_seen_to_although_most_plays_call_something_else():
    standing = [bid(2, UP, 120), bid(2, DOWN, 100)]
    assert with_a_hot_first_hour(13).failures(standing)[standing[0].key] == 13


def test_a_trial_goes_on_past_a_failure(sizer):
    standing = [bid(1, UP, 5000), bid(10, DOWN, 100), bid(16, DOWN, 5000)]
    assert list(sizer.failures(standing).values()) == [262, 0, 262]


@pytest.mark.parametrize("lost_trials", [3, 30])
def test_an_earlier_bid_that_fails_does_not_rule_out_new_bids(lost_trials):
    [sized] = plan(with_a_hot_first_hour(lost_trials), BidRequest(RULES, [bid(12, DOWN)]), [bid(2, UP, 120)])
    assert sized.guaranteed_kw > 300


def test_a_later_bid_that_is_lost_anyway_does_not_rule_out_new_bids(sizer):
    assert guaranteed_kw(sizer, bid(2, DOWN), bid(6, DOWN, 5000)) == guaranteed_kw(sizer, bid(2, DOWN))


def test_power_whose_release_is_unconfirmed_is_not_offered_again_in_its_period(sizer):
    alone_kw, released = guaranteed_kw(sizer, bid(2, DOWN)), bid(2, DOWN, 0, "rr", unconfirmed_kw=300)
    assert guaranteed_kw(sizer, bid(2, DOWN), released) == pytest.approx(alone_kw - 300, abs=3)
    assert guaranteed_kw(sizer, bid(3, DOWN), released) == guaranteed_kw(sizer, bid(3, DOWN))


def test_each_of_ten_standing_bids_holds_98_percent_of_its_calls_in_2000_fresh_trials():
    bids = benchmark.delivered_calls()
    assert len(bids) == 10
    assert all(calls > 500 and delivered >= 0.98 * calls for _, _, calls, delivered in bids)


def test_only_one_period_behind_other_bids_gets_more_trials():
    def trials(candidates, others, devices=3000):
        return assumptions_behind(PRESETS["field"], devices, candidates, others).trials

    one, earlier = [bid(4, UP)], [bid(3, UP, 100)]
    assert allowed_failures(trials(one, earlier), 0.02, 0.995) == 4
    assert {
        trials(one, [bid(5, UP, 100)]),
        trials([*one, bid(5, UP)], earlier),
        trials(one, earlier, 10**6),
    } == {None}
