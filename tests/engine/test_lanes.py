import numba
import numpy as np
import pytest

from vbflex.engine.lanes import WIDTH, bits, converted, load, lowest_bit, store, total, where


def in_lanes(formula, left, right, dtype):
    compiled, out = numba.njit(formula), np.empty(WIDTH, dtype)
    numba.njit(lambda a, b, out: store(out, 0, compiled(load(a, 0), load(b, 0))))(left, right, out)
    return out


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.uint32, np.int32])
def test_integers_wrap_shift_and_compare_as_numpys_do(dtype):
    limits = np.iinfo(dtype)
    a, b = np.random.default_rng(0).integers(limits.min, limits.max, (2, WIDTH), dtype)
    found = in_lanes(lambda a, b: where(a < b, (a * b + 3) >> 1, ~a ^ (7 - b)), a, b, dtype)
    assert (found == np.where(a < b, (a * b + 3) >> 1, ~a ^ (7 - b))).all()
    assert (in_lanes(lambda a, _: converted(a, np.float32), a, b, np.float32) == a.astype(np.float32)).all()


def test_floats_stay_single_and_are_rounded_at_every_step():
    def formula(a, b):
        return (0.1 * a + b * b) / (abs(a) + 1) - -b

    a, b = np.random.default_rng(0).standard_normal((2, WIDTH), np.float32)
    assert in_lanes(formula, a, b, np.float32).tobytes() == formula(a, b).tobytes()


def test_the_lanes_are_in_the_order_of_the_array():
    found = numba.njit(lambda a: (lowest_bit(bits(load(a, 2) > 6)), total(load(a, 2))))(np.arange(2 * WIDTH))
    assert found == (5, sum(range(2, 2 + WIDTH)))


@pytest.mark.parametrize("formula", [lambda a, b: a + b, lambda a, _: a * 0.5])
def test_nothing_is_converted_silently(formula):
    with pytest.raises(numba.TypingError):
        in_lanes(formula, np.zeros(WIDTH, np.int32), np.zeros(WIDTH, np.float32), np.int32)
