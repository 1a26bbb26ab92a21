"""The planner, and the sweep that proves what it proposes."""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from tests.flexibility.held.outlooks import DOWN, ORIGIN, RULES, UP, bid, held_outlook
from vbflex.flexibility.held.battery import Battery
from vbflex.flexibility.held.planner import Option, even_volumes_kw, planned_volumes_kw
from vbflex.flexibility.held.planning import lowered, plan_held, raised, troubled
from vbflex.flexibility.held.signals import drawn_blocks, minute_signal
from vbflex.flexibility.held.sweep import failure_counts
from vbflex.flexibility.held.walk import Walk
from vbflex.flexibility.planning import BidRequest
from vbflex.flexibility.revising import Promise
from vbflex.markets.reserve_use import ReserveUse

DAY = [bid(period, side) for period in range(6, 30) for side in (UP, DOWN)]


def sized(outlook, candidates, standing=(), market="afrr"):
    found = plan_held(outlook, BidRequest(RULES[market], candidates), standing)
    return [
        replace(one.candidate, volume_kw=1000 * RULES[market].volume_mw(one.guaranteed_kw)) for one in found
    ]


def promise(obligation, highest_kw=0.0):
    return Promise(obligation, RULES[obligation.market], ORIGIN, obligation.both_ways, highest_kw)


def planned(options, used=(0.3, 0.3), planner=planned_volumes_kw):
    outlook = held_outlook(periods=30, used=used)
    return planner(Battery(outlook, outlook.held, [one.start for one in DAY[::2]]), options, [])


def test_blocks_are_unbroken_stretches_from_the_same_time_of_day():
    shares = (np.arange(24 * 40) / 1000)[:, None].repeat(2, axis=1)
    shares[24 * 20 + 15] = np.nan
    history = ReserveUse(ORIGIN.replace(hour=0) - timedelta(days=40), shares)
    hours = (drawn_blocks(history, ORIGIN, 30, 200, (0,))[:, :, 0] * 1000).round()
    assert (set(hours[:, 0] % 24), set(np.diff(hours).ravel())) == ({12}, {1})
    assert len(set(hours[:, 0])) > 30
    assert drawn_blocks(history.until(history.first + timedelta(days=25)), ORIGIN, 30, 200, (0,)) is None


def test_a_signal_has_its_hours_shares():
    used = np.random.default_rng(0).dirichlet((0.5, 0.5, 1), 50)[:, :2]
    signal = minute_signal(used, np.random.default_rng(1))
    found = np.column_stack([-signal.clip(max=0).mean(axis=1), signal.clip(min=0).mean(axis=1)])
    assert np.abs(found - used)[used.sum(axis=1) < 0.95].max() < 1e-9


def test_a_days_bids_hold_in_fresh_trials_and_a_history_sells_more_than_caution():
    sold_kw = []
    for used in ((0.2, 0.3), None):
        bids = sized(held_outlook(periods=30, used=used), DAY)
        fresh = Walk(held_outlook(periods=30, used=used, seed=1, trials=100), bids)
        assert max(failure_counts(fresh, bids, fresh.end).values()) <= 14
        sold_kw.append(sum(one.volume_kw for one in bids))
    assert sold_kw[0] > 1.5 * sold_kw[1] > 1000


def test_the_planner_earns_more_than_even_volumes_and_keeps_to_whole_steps():
    rules = RULES["afrr"].model_copy(update={"minimum_mw": 0.2, "step_mw": 0.1})
    options = [Option(one, rules, 1.0 + 4 * (place % 8 < 4)) for place, one in enumerate(DAY)]
    plans = [planned(options, planner=planner) for planner in (planned_volumes_kw, even_volumes_kw)]
    ours, even = (sum(o.margin_eur * plan[o.candidate.key] for o in options) for plan in plans)
    assert ours > 1.2 * even > 0
    assert all(kw == 0 or (kw >= 200 and kw % 100 == 0) for kw in plans[0].values())


def test_the_planner_leaves_room_for_a_market_that_pays_better_and_for_a_share_that_is_kept():
    own = [Option(one, RULES["afrr"], 1.0) for one in DAY]
    rivals = [
        Option(replace(one, key=f"m{one.key}", market="mfrr", both_ways=False), RULES["mfrr"], 9.0)
        for one in DAY
    ]
    alone_kw, shared_kw, beside_kw = (
        sum(kw for key, kw in planned(options).items() if key.startswith("afrr") and key.endswith("down"))
        for options in (own, [replace(option, share=0.5) for option in own], own + rivals)
    )
    assert beside_kw < alone_kw / 4
    assert 0.4 < shared_kw / alone_kw < 0.6


def test_a_bid_takes_only_what_a_later_one_can_spare():
    outlook = held_outlook()
    [alone] = sized(outlook, [bid(3, market="mfrr")], market="mfrr")
    later = bid(4, DOWN, 0.8 * alone.volume_kw, "mfrr")
    [behind] = sized(outlook, [bid(3, market="mfrr")], [later], "mfrr")
    assert 0 < behind.volume_kw < 0.7 * alone.volume_kw
    assert troubled(outlook, [behind, later]) == []
    assert troubled(outlook, [alone, later]) == [later.key]


def test_a_direct_bid_lasts_two_periods():
    scheduled, direct = (
        sized(held_outlook(), [bid(3, market="mfrr", direct=direct)], market="mfrr")[0]
        for direct in (False, True)
    )
    assert 0.4 < direct.volume_kw / scheduled.volume_kw < 0.8


def test_sold_capacity_keeps_its_power_and_a_bid_that_yielded_rises_again():
    outlook = held_outlook()
    sold, other = bid(3, DOWN, 300.0), bid(3, DOWN, 900.0, "mfrr")
    [revision] = lowered(outlook, [], [promise(other), promise(sold)])
    assert (revision.obligation.key, 0 < revision.obligation.volume_kw < 700) == (other.key, True)
    [risen] = raised(outlook, [], [promise(revision.obligation, 700.0)])
    assert risen.obligation.volume_kw == 700
