import copy
from dataclasses import replace

import numpy as np
import pytest

from tests.engine.fleets import (
    NEVER,
    experiment,
    first_failures,
    paper_devices,
    random_ambient,
    random_devices,
)
from tests.reference import PlainFleet, baseline_kw
from vbflex.engine.assumptions import Assumptions
from vbflex.engine.confidence import allowed_failures, required_trials, supply_interval, trials_and_failures
from vbflex.engine.limits import check_memory
from vbflex.engine.search import guaranteed_power_kw, supply_curve, unreachable_power_kw
from vbflex.engine.simulator import Simulator, targets_w
from vbflex.errors import InputError


def up_to(limits_kw):
    """An evaluator that has nothing to do with thermostats."""
    return lambda power_kw, trials: power_kw <= limits_kw[trials]


def test_the_papers_risk_and_confidence_need_262_trials():
    assert required_trials(0.02, 0.995) == 262


@pytest.mark.parametrize(("trials", "failures"), [(261, -1), (262, 0), (500, 2), (1000, 9), (2000, 24)])
def test_more_trials_allow_some_failures(trials, failures):
    assert allowed_failures(trials, 0.02, 0.995) == failures


def test_too_few_trials_are_refused():
    with pytest.raises(InputError, match="at least 262"):
        trials_and_failures(Assumptions("field", 3, True, trials=100))


def test_the_bounds_are_symmetric_and_cut_at_zero_and_one():
    assert supply_interval(201, 262, 0.995) == pytest.approx((0.6930, 0.8414), abs=5e-5)
    assert supply_interval(262, 262, 0.995) == pytest.approx((0.005 ** (1 / 263), 1))
    assert supply_interval(0, 262, 0.995) == pytest.approx((0, 1 - 0.005 ** (1 / 263)))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("failures", [0, 9])
def test_the_search_finds_the_order_statistics_of_any_evaluator(seed, failures):
    limits_kw = np.random.default_rng(seed).normal(1500, 40, 300)
    assert guaranteed_power_kw(up_to(limits_kw), 300, 5000, 1.0, failures) == np.floor(
        np.sort(limits_kw)[failures]
    )
    assert unreachable_power_kw(up_to(limits_kw), 300, 5000) == np.ceil(limits_kw.max())


def test_the_search_stays_between_zero_and_the_limit():
    assert guaranteed_power_kw(up_to(np.full(5, 99.0)), 5, 42.7) == 42
    assert guaranteed_power_kw(up_to(np.full(5, -1.0)), 5, 42.7) == 0
    assert guaranteed_power_kw(up_to(np.full(5, 2999.9)), 5, 9000, tolerance_kw=1000) == 2000


@pytest.mark.parametrize("seed", range(20))
def test_the_answer_is_verified_on_every_trial_even_if_supply_is_not_monotonic(seed):
    rng = np.random.default_rng(seed)
    supplied = np.arange(1001)[:, None] <= rng.normal(600, 20, 262) + rng.normal(0, 10, (1001, 262))
    power_kw = guaranteed_power_kw(lambda kw, trials: supplied[int(kw), trials], 262, 1000)
    assert power_kw > 450
    assert supplied[int(power_kw)].all()


def test_the_curve_counts_successes():
    [point] = supply_curve(up_to(np.arange(262.0)), 262, np.array([61.0]), 0.995)
    assert point == pytest.approx((61, 201 / 262, 0.6930, 0.8414), abs=5e-5)


def engine_power_kw(devices, ambient_c, lead_min, sign, limit_kw=None):
    baseline = baseline_kw(devices, np.asarray(ambient_c)[devices.ambient])
    runner = Simulator(
        experiment(devices, np.repeat(np.asarray(ambient_c)[:, None], lead_min + 15, axis=1), trials=262)
    )
    targets, window = (
        targets_w(np.r_[np.full(lead_min, np.nan), np.full(15, baseline)]),
        range(lead_min, lead_min + 15),
    )
    runner.checkpoint(targets, lead_min, np.arange(262))
    limit_kw = limit_kw or devices.rated_power_kw.sum()
    return guaranteed_power_kw(
        lambda kw, trials: first_failures(runner, targets, window, sign * kw, trials) == NEVER, 262, limit_kw
    )


@pytest.mark.parametrize("seed", range(10))
def test_no_power_is_beyond_the_physical_limit(seed):
    rng = np.random.default_rng(seed)
    devices, ambient_c = random_devices(rng, 150), random_ambient(rng, 1)[:, 0]
    baseline = baseline_kw(devices, ambient_c[devices.ambient])
    assert engine_power_kw(devices, ambient_c, 10, -1, limit_kw=1e5) <= baseline
    assert (
        0
        < engine_power_kw(devices, ambient_c, 10, 1, limit_kw=1e5)
        <= devices.rated_power_kw.sum() - baseline
    )


def test_the_plain_model_delivers_a_guaranteed_power_in_2000_fresh_trials_but_not_115_percent_of_it():
    devices, rng = paper_devices(), np.random.default_rng(0)
    ambient_c = np.array([24, 34.55])[devices.ambient]
    deviations_kw = [sign * engine_power_kw(devices, [24, 34.55], 30, sign) for sign in (-1, 1)]
    targets_kw = baseline_kw(devices, ambient_c) + np.outer([1, 1.15], deviations_kw).ravel()
    delivered = np.zeros(4)
    for _ in range(2000):
        fleet = PlainFleet(devices, rng).idle(ambient_c, rng, 30)
        delivered += [copy.copy(fleet).supplies(ambient_c, rng, target_kw) for target_kw in targets_kw]
    print(f"of {deviations_kw} kW, and of 115% of them, the shares delivered were {delivered / 2000}")
    assert (delivered[:2] / 2000 >= 0.98).all()
    assert (delivered[2:] / 2000 < 0.98).all()


def test_a_job_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(InputError, match=r"need about [\d,.]+ GB of memory"):
        check_memory(devices=3000, trials=10**8, minutes=2000, sites=1)


@pytest.mark.parametrize(("idle_periods", "limit_kw"), [(0, 825), (1, 1778), (2, 1584), (3, 1160)])
def test_the_fleet_rings_after_a_delivery_as_an_independent_implementation_does(idle_periods, limit_kw):
    """Its figures are mean limits for up, after 1.3 MW up from a settled fleet at 34.55 °C."""
    devices = paper_devices()
    devices = replace(devices, state=replace(devices.state, temperature_c=np.full(3000, np.nan)))
    baseline = baseline_kw(devices, np.array([24, 34.55])[devices.ambient])
    target_kw = baseline + np.repeat([np.nan, -1300, np.nan, 0], [120, 15, 15 * idle_periods, 15])
    runner = Simulator(experiment(devices, np.repeat([[24], [34.55]], len(target_kw), axis=1), trials=16))
    targets, window = targets_w(target_kw), range(len(target_kw) - 15, len(target_kw))
    runner.checkpoint(targets, window.start, np.arange(16))
    limits_kw = [
        guaranteed_power_kw(
            lambda kw, first, k=k: first_failures(runner, targets, window, -kw, first + k) == NEVER,
            1,
            baseline,
        )
        for k in range(16)
    ]
    assert np.mean(limits_kw) == pytest.approx(limit_kw, rel=0.05)
