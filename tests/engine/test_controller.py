import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.engine.fleets import (
    NEVER,
    experiment,
    first_failures,
    kernel_noise,
    paper_devices,
    random_ambient,
    random_devices,
)
from tests.reference import PlainFleet, baseline_kw
from vbflex.engine import simulator
from vbflex.engine.devices import State
from vbflex.engine.models.rc import expected_power_kw
from vbflex.engine.simulator import Simulator, targets_w

SEEDS = range(40)
MINUTES = 40


def random_case(seed, count=None):
    """A fleet, its weather, and targets with idle stretches, some of them infeasible."""
    rng = np.random.default_rng(seed)
    devices, ambient_c = random_devices(rng, count or int(rng.integers(1, 400))), random_ambient(rng, MINUTES)
    share = np.repeat(rng.choice([np.nan, 0.02, 0.15, 0.3, 0.5, 0.97], MINUTES // 5), 5)
    return experiment(devices, ambient_c, seed=seed), (share * devices.rated_power_kw.sum()).round(3)


@pytest.mark.parametrize("seed", SEEDS)
def test_given_the_same_noise_the_kernel_does_what_the_plain_model_does(seed):
    case, target_kw = random_case(seed)
    trace = Simulator(case).trace(targets_w(target_kw))
    plain, noise = PlainFleet(case.devices, np.random.default_rng()), kernel_noise(case, MINUTES)
    steps = [
        plain.step(
            case.surroundings.air_c[0, case.devices.ambient, m].astype(float),
            noise[m],
            None if np.isnan(kw) else kw,
        )
        for m, kw in enumerate(target_kw)
    ]
    for name in ("uncontrolled_kw", "lower_kw", "upper_kw", "consumed_kw"):
        assert getattr(trace, name) == pytest.approx([getattr(step, name) for step in steps], abs=1e-6)
    assert trace.end.temperature_c == pytest.approx(plain.theta, abs=1e-4)
    assert (trace.end.is_on == plain.on).all()


def test_a_fleet_of_many_tiles_is_ranked_as_a_sort_would_rank_it():
    case, _ = random_case(1, count=20_000)
    target_kw = round(0.3 * case.devices.rated_power_kw.sum(), 3)
    trace = Simulator(case).trace(targets_w(np.array([target_kw])))
    plain = PlainFleet(case.devices, np.random.default_rng())
    step = plain.step(case.surroundings.air_c[0, case.devices.ambient, 0].astype(float), 0, target_kw)
    assert step.switched_by_controller.sum() > 1000
    assert (trace.end.is_on == plain.on).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_error_is_at_most_half_the_largest_device_and_an_infeasible_request_saturates(seed):
    case, target_kw = random_case(seed + 100)
    trace = Simulator(case).trace(targets_w(target_kw))
    feasible = (trace.lower_kw <= target_kw) & (target_kw <= trace.upper_kw)
    assert (
        np.abs(trace.consumed_kw - target_kw)[feasible] <= case.devices.rated_power_kw.max() / 2 + 1e-9
    ).all()
    saturated = ~feasible & ~np.isnan(target_kw)
    assert trace.consumed_kw[saturated] == pytest.approx(
        target_kw.clip(trace.lower_kw, trace.upper_kw)[saturated]
    )
    assert (trace.lower_kw >= 0).all()
    assert (trace.upper_kw <= case.devices.rated_power_kw.sum() + 1e-9).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_controller_never_switches_a_forced_or_resting_device(seed):
    case, _ = random_case(seed + 200)
    devices, ambient_c = case.devices, case.surroundings.air_c[0, case.devices.ambient, 0].astype(float)
    alone = PlainFleet(devices, np.random.default_rng())
    free = alone.step(ambient_c, 0).free
    for target_kw, wanted in ((0.0, False), (devices.rated_power_kw.sum(), True)):
        is_on = Simulator(case).trace(targets_w(np.array([target_kw]))).end.is_on == 1
        assert (is_on == np.where(free, wanted, alone.on)).all()


@pytest.mark.parametrize(
    ("dwell_min", "consumed_kw"), [(1, [4.5, 0, 0, 0]), (2, [4.5, 4.5, 0, 0]), (3, [4.5, 4.5, 4.5, 0])]
)
def test_a_device_holds_its_state_for_its_dwell(dwell_min, consumed_kw):
    heater = paper_devices(1).take(np.array([0]))
    heater = replace(
        heater, min_dwell_min=np.array([dwell_min]), state=replace(heater.state, is_on=np.zeros(1))
    )
    trace = Simulator(experiment(heater, np.full((2, 4), 22))).trace(targets_w(np.array([4.5, 0, 0, 0])))
    assert trace.consumed_kw.tolist() == consumed_kw


def test_an_idle_water_heater_cools_by_the_exponential_law():
    heater = paper_devices(1).take(np.array([0]))
    heater = replace(heater, noise_c_per_sqrt_min=np.zeros(1), state=replace(heater.state, is_on=np.zeros(1)))
    trace = Simulator(experiment(heater, np.full((2, 240), 22))).trace(targets_w(np.full(240, np.nan)))
    assert trace.end.temperature_c[0] == pytest.approx(22 + 26.5 * np.exp(-4 / 48), abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_baseline_is_the_sum_of_each_devices_expected_power(seed):
    rng = np.random.default_rng(seed)
    devices, ambient_c = random_devices(rng, 500), rng.uniform(-40, 70, (3, 50))
    expected = [baseline_kw(devices, column[devices.ambient]) for column in ambient_c.T]
    assert expected_power_kw(devices, ambient_c) == pytest.approx(expected)


def failures(case, threads=1, checkpoints=()):
    runner, trials = Simulator(case, threads), np.arange(case.trials)
    target_kw = (
        np.r_[np.full(5, np.nan), np.full(5, 0.25), np.full(10, np.nan), np.full(20, 0.3)]
        * case.devices.rated_power_kw.sum()
    )
    for other_kw, minute in checkpoints:
        runner.checkpoint(targets_w(target_kw + other_kw), minute, trials)
    return first_failures(
        runner, targets_w(target_kw), range(20, 40), 0.25 * case.devices.rated_power_kw.sum(), trials
    ).tolist()


@pytest.fixture(scope="module")
def uncertain():
    return experiment(
        paper_devices(200), [[24] * 40, [34] * 40], trials=96, silent_share=0.03, parameter_error=0.05
    )


def test_any_number_of_threads_gives_the_same_result(uncertain):
    one = failures(uncertain)
    assert len(set(one)) > 2
    assert all(failures(uncertain, threads) == one for threads in (2, 3, 7))


@pytest.mark.parametrize(
    "checkpoints",
    [[(0, 20)], [(0, 7), (0, 18)], [(50, 20)], [(0, 30)]],
    ids=["at the window", "in two steps", "of other targets", "too late"],
)
def test_a_checkpoint_changes_no_result(uncertain, checkpoints):
    assert failures(uncertain, checkpoints=checkpoints) == failures(uncertain)


def test_trials_that_do_not_fit_in_memory_are_simulated_again(uncertain, monkeypatch):
    expected = failures(uncertain)
    monkeypatch.setattr(simulator, "CHECKPOINT_BYTES", 100_000)
    assert failures(uncertain, checkpoints=[(0, 20)]) == expected


def test_a_trial_fails_at_the_first_minute_that_its_trace_shows_infeasible():
    for seed in SEEDS:
        case, target_kw = random_case(seed)
        runner = Simulator(case)
        trace = runner.trace(targets_w(target_kw))
        infeasible = np.flatnonzero((target_kw < trace.lower_kw) | (target_kw > trace.upper_kw))
        assert (
            first_failures(runner, targets_w(target_kw), range(0), 0, np.arange(1))[0]
            == [*infeasible, NEVER][0]
        )


def first_minute(**assumptions):
    devices = paper_devices(20_000)
    devices = replace(devices, state=State(*[np.full(len(devices), np.nan)] * 3))
    return Simulator(experiment(devices, [[24], [34]], **assumptions)).trace(targets_w(np.array([np.nan])))


def test_an_unknown_switch_is_on_half_the_time_in_the_paper_and_by_duty_cycle_in_the_field():
    assert first_minute().uncontrolled_kw[0] == pytest.approx(20_000 * 10.4 / 2, rel=0.02)
    assert first_minute(on_by_duty=True).uncontrolled_kw[0] == pytest.approx(
        20_000 * (21.5 / 180 + 24.5 / 120 + 2), rel=0.02
    )


def test_devices_that_do_not_answer_keep_running_but_add_nothing_to_the_limits():
    whole, partly = first_minute(), first_minute(silent_share=0.2, outage_probability=1, outage_share=0.5)
    assert partly.uncontrolled_kw == whole.uncontrolled_kw
    assert (partly.upper_kw - partly.lower_kw)[0] == pytest.approx(
        0.8 * 0.5 * (whole.upper_kw - whole.lower_kw)[0], rel=0.02
    )


def test_a_processor_without_vector_extensions_gives_the_same_bits(tmp_path):
    script = (
        "from tests.engine.test_controller import *; case, kw = random_case(3, 2000);"
        "print(Simulator(case).trace(targets_w(kw)).end.temperature_c.tobytes().hex())"
    )
    plain = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.run(
        [sys.executable, "-c", script],
        env=plain,
        capture_output=True,
        text=True,
        check=True,
        cwd=Path(__file__).parents[2],
    )
    case, target_kw = random_case(3, 2000)
    assert (
        printed.stdout.strip()
        == Simulator(case).trace(targets_w(target_kw)).end.temperature_c.tobytes().hex()
    )
