"""Each bound is five standard errors of its statistic."""

import numba
import numpy as np
import pytest
from scipy import stats

from tests.engine.fleets import normals
from vbflex.engine.lanes import every, largest
from vbflex.engine.layout import TILE
from vbflex.engine.noise import log_ratio

STREAMS = np.random.SeedSequence(0).generate_state(4, np.uint64)
MILLION = 1024 * TILE


@numba.njit
def draws(stream, steps, devices):
    """[step, device], tile by tile as the kernel draws them."""
    out = np.empty((len(steps), devices), np.float32)
    for row, step in enumerate(steps):
        for first in range(0, devices, TILE):
            out[row, first : first + TILE] = normals(stream, step, first, TILE)
    return out


def assert_independent(a, b):
    for power in (1, 2):
        assert abs(np.corrcoef(a.ravel() ** power, b.ravel() ** power)[0, 1]) < 5 / np.sqrt(a.size)


@pytest.fixture(scope="module")
def sample():
    return draws(STREAMS[0], np.arange(24), MILLION)


def test_the_first_four_moments_are_those_of_a_standard_normal(sample):
    x = sample.ravel().astype(float)
    square = x * x
    moments = x.mean(), square.mean(), (square * x).mean(), (square * square).mean()
    for moment, expected, variance in zip(moments, (0, 1, 0, 3), (1, 2, 15, 96), strict=True):
        assert abs(moment - expected) < 5 * np.sqrt(variance / x.size)


@pytest.mark.parametrize("sigmas", [3, 4, 4.5])
@pytest.mark.parametrize("side", [1, -1])
def test_the_tails_hold_as_many_draws_as_they_should(sample, sigmas, side):
    expected = sample.size * stats.norm.sf(sigmas)
    assert abs((side * sample > sigmas).sum() - expected) < 5 * np.sqrt(expected)


def test_the_whole_distribution_is_normal(sample):
    counts, _ = np.histogram(sample[:4], stats.norm.ppf(np.linspace(1e-12, 1 - 1e-12, 201)))
    assert stats.chisquare(counts).pvalue > 1e-6


@pytest.mark.parametrize("lag", [1, 2, 16, TILE // 2, TILE, 65_536])
def test_devices_are_independent(sample, lag):
    assert_independent(sample[:3, :-lag], sample[:3, lag:])


def test_steps_and_trials_are_independent(sample):
    assert_independent(sample[:3], sample[1:4])
    for stream in (STREAMS[1], STREAMS[0] + np.uint64(1), STREAMS[0] ^ np.uint64(1 << 63)):
        assert_independent(sample[:2], draws(stream, np.arange(2), MILLION))


@pytest.mark.parametrize("step", [2048, 4096, 8192, 2**31, 2**32])
def test_a_million_devices_do_not_repeat_where_a_32_bit_counter_would_wrap(sample, step):
    assert_independent(sample[0], draws(STREAMS[0], np.array([step]), MILLION))


def test_sums_over_the_fleet_and_over_time_spread_as_independent_draws_do():
    table = draws(STREAMS[2], np.arange(3072), 3072).astype(float)
    for sums in (table.sum(axis=0), table.sum(axis=1)):
        assert abs(sums.var() / 3072 - 1) < 5 * np.sqrt(2 / 3072)


def test_the_logarithm_is_as_good_as_float32():
    compiled = numba.njit(lambda above, below: largest(log_ratio(every(above), every(below))))
    pairs = np.exp(np.random.default_rng(0).uniform(-20, 20, (2000, 2))).astype(np.float32)
    exact = np.log(pairs[:, 0].astype(float) / pairs[:, 1])
    assert [compiled(*pair) for pair in pairs] == pytest.approx(exact, rel=1e-6, abs=1e-7)
