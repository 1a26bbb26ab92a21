"""The controller between calls, and the programme that it holds."""

from dataclasses import replace

import numpy as np
import pytest

from tests.flexibility.held.outlooks import DOWN, ORIGIN, POLICY, UP, bid, held_outlook
from vbflex.engine import played
from vbflex.engine.lockstep import Lockstep
from vbflex.engine.simulator import Simulator
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.held.nominating import nominations
from vbflex.flexibility.held.sweep import reachable_kw
from vbflex.flexibility.held.walk import Walk
from vbflex.flexibility.obligations import Call
from vbflex.flexibility.tracking import track
from vbflex.times import PERIOD


def followed(outlook, hold, extra_kw=0.0, request_kw=np.nan):
    simulator = Simulator(outlook.experiment())
    return track(simulator, outlook.baseline_kw + extra_kw, np.full(outlook.minutes, request_kw), hold)


def by_period(tracking):
    return tracking.deviation_kw.reshape(-1, 15).mean(axis=1)


def with_columns(fleet, **columns):
    return Fleet.of(fleet.devices.assign(**columns))


def test_each_periods_energy_is_held_and_the_tolerance_spares_the_devices():
    outlook = held_outlook()
    free, exact, tolerant = (
        followed(outlook, hold) for hold in (None, POLICY.hold._replace(tolerance=0.0), POLICY.hold)
    )
    assert np.abs(by_period(tolerant)).max() < 0.5 < 10 < np.abs(by_period(free)).max()
    assert tolerant.trace.switches.sum() < exact.trace.switches.sum()
    assert np.abs(tolerant.deviation_kw).max() > 2 * np.abs(exact.deviation_kw).max()


def test_a_period_that_is_under_way_ends_on_time():
    outlook = held_outlook()
    late = track(
        Simulator(outlook.experiment()), outlook.baseline_kw, np.full(outlook.minutes, np.nan), POLICY.hold, 7
    )
    assert np.abs(late.deviation_kw[8:-7].reshape(-1, 15).mean(axis=1)).max() < 0.5


def test_a_programme_that_would_fill_the_fleet_gives_way_and_leaves_room_for_a_call():
    outlook = held_outlook()
    guarded, unguarded = (
        followed(outlook, hold, 300.0) for hold in (POLICY.hold, POLICY.hold._replace(guard=9.0))
    )
    assert abs(by_period(guarded)[0]) < 0.5
    assert by_period(guarded)[-1] < -200
    assert guarded.trace.upper_kw[-15:].min() > unguarded.trace.upper_kw[-15:].max() + 100


def test_a_nomination_buys_what_the_snapshot_lacks_and_the_fixed_periods_do_not_bring():
    """100 heaters of 0.4 kWh/°C are 1.5 °C cold, which is 60 kWh, and lose 26.5 / 120 kW each."""
    heaters = with_columns(generate_fleet(0, 100, 0), temperature_c=47.0, is_on=0.0)
    outlook, starts, need_kw = (
        held_outlook(heaters),
        [ORIGIN + k * PERIOD for k in range(12)],
        100 * 26.5 / 120,
    )

    def nominated_kw(fixed_kw):
        found = nominations(outlook, POLICY, dict.fromkeys(starts[:5], fixed_kw), starts[5:])
        return [found[start].programme_kw for start in starts[5:7]]

    assert nominated_kw(need_kw) == pytest.approx([need_kw + 60 / 1.25, need_kw + 48 / 1.25], abs=0.6)
    assert nominated_kw(need_kw + 48) == [round(need_kw)] * 2
    assert nominated_kw(need_kw + 480) == [round(0.4 * need_kw)] * 2


def test_the_trials_nominate_as_the_service_does_and_only_after_its_lag():
    outlook = held_outlook(generate_fleet(200, 200, 0, spread=0.2))
    called = [bid(0, UP, 50.0, "mfrr", calls=(Call(ORIGIN, (50.0,) * 15),))]
    idle_kw, called_kw = (
        Walk(outlook, bids).reach(ORIGIN + PERIOD, bids).programme_kw.mean(axis=0) for bids in ([], called)
    )
    assert called_kw[:5].tolist() == idle_kw[:5].tolist()
    assert called_kw[5] - idle_kw[5] == pytest.approx(12.5 / 1.25, rel=0.1)
    assert idle_kw[5] == pytest.approx(outlook.baseline_kw[90], abs=2)


def test_the_trials_fail_where_the_delivery_does():
    """The two kernels run different noise, so they agree on all but the powers at the edge."""
    outlook, powers_kw = held_outlook(periods=1), np.arange(0.0, 1400, 100)
    fleet = Lockstep(outlook.experiment(), POLICY.hold, 0, 3000)
    request_kw = powers_kw[:, None].repeat(15, axis=1)
    failed, _ = fleet.run(
        fleet.start(len(powers_kw)), np.arange(len(powers_kw)), outlook.baseline_kw, request_kw
    )
    missed = [followed(outlook, POLICY.hold, request_kw=kw).infeasible.any() for kw in powers_kw]
    assert 3 < sum(missed) < 11
    assert (failed.any(axis=1) != missed).sum() <= 1


@pytest.mark.parametrize("forgetful", [False, True])
def test_a_play_is_the_same_among_others_and_from_memory_as_alone(forgetful, monkeypatch):
    if forgetful:
        monkeypatch.setattr(played, "_KEPT_BYTES", 0)
    outlook = held_outlook(generate_fleet(100, 0, 100, spread=0.2, tanks=100, houses=100, cooling=True), 3)
    experiment, plays = replace(outlook.experiment(), trials=4), np.arange(24)
    calls_kw = np.random.default_rng(0).choice([np.nan, 40, -1e4], (2, 2, len(plays), 1)).repeat(15, axis=3)

    def two_periods(fleet, start, plays, calls_kw):
        failed, moment = [], start._replace(stages=[start.stages[play] for play in plays])
        for own_kw in calls_kw:
            own, moment = fleet.run(
                moment, np.arange(len(plays)), outlook.baseline_kw[:15], own_kw[plays], len(plays)
            )
            failed.append(own)
        return np.column_stack([*failed, *fleet.look_ahead(moment, 15, outlook.expected_surroundings())])

    def alone(play, calls_kw):
        fleet = Lockstep(experiment, POLICY.hold, 0, 3000)
        return two_periods(fleet, fleet.start(len(plays)), [play], calls_kw)[0]

    fleet = Lockstep(experiment, POLICY.hold, 0, 3000)
    start = fleet.start(len(plays))
    for one_pass in calls_kw:
        together = two_periods(fleet, start, plays, one_pass)
        assert 4 < len(np.unique(together, axis=0)) < len(plays)
        assert all((together[play] == alone(play, one_pass)).all() for play in plays[::5])


def test_cut_devices_have_down_power_only_where_the_programme_holds_them_off():
    heaters, found = with_columns(generate_fleet(0, 600, 0, spread=0.2), control="cut"), []
    for policy in (POLICY, replace(POLICY, lean=0.0, floor=1.0, guard=0.0, tolerance=0.5)):
        walk = Walk(held_outlook(heaters, 32, (0.0, 0.0), policy=policy), [bid(31)])
        found.append(reachable_kw(walk, walk.reach(bid(31).start, []), [], bid(31)))
    assert found[0] > 300
    assert found[1] < found[0] / 3


@pytest.mark.parametrize("kind", ["water_heater", "heat_pump"])
def test_a_cap_on_switches_binds_the_controller_and_not_the_thermostats(kind):
    fleet = (
        generate_fleet(0, 200, 0)
        if kind == "water_heater"
        else generate_fleet(0, 0, 0, houses=200, cooling=True)
    )
    swings_kw = np.resize([40.0] * 3 + [-10.0] * 3, 180)
    free, capped = (
        followed(held_outlook(fleet, switches_per_day=caps), POLICY.hold, request_kw=swings_kw).trace
        for caps in ({}, {kind: 24})
    )
    assert capped.switches.sum() < 0.9 * free.switches.sum()
    assert capped.excursion_c[30:].max() < free.excursion_c[30:].max() + 0.3


@pytest.mark.parametrize("tanks", [0, 2000], ids=["rc", "tanks"])
def test_samples_of_a_large_fleet_err_on_the_safe_side(tanks):
    fleet = generate_fleet(*[0 if tanks else 1000] * 3, tanks=tanks, spread=0.2)
    outlook = held_outlook(fleet, 3, (0.0, 0.0), risk=0.05)
    whole_kw, sampled_kw = (
        np.array([reachable_kw(walk, walk.reach(bid(2).start, []), [], bid(2, side)) for side in (UP, DOWN)])
        for walk in (Walk(outlook, [bid(2)]), Walk(outlook, [bid(2)], rough=True))
    )
    assert (sampled_kw <= whole_kw).all()
    assert sampled_kw[1] > 0.7 * whole_kw[1] > 100
