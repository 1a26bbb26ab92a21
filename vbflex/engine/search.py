"""MC&ESB: Monte Carlo trials with an extremum search by bisection. It knows nothing of the controller."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vbflex.engine.confidence import supply_interval
from vbflex.engine.devices import Flags, Floats, Indices

Evaluator = Callable[[float, Indices], Flags]
"""Says which of the numbered trials supply a non-negative power in kW. A trial always gives the same answer."""

# Fixed, not fitted to the cores: supply is only nearly monotonic, so the order of work can move the answer.
_LARGEST_BATCH = 32


class SupplyPoint(NamedTuple):
    power_kw: float
    probability: float
    low: float
    high: float


def guaranteed_power_kw(
    supplies: Evaluator, trials: int, limit_kw: float, tolerance_kw: float = 1.0, failures: int = 0
) -> float:
    """The largest multiple of the tolerance, up to the limit, that fails at most `failures` trials.

    Trials are checked in a circle. When too many have failed, bisection on those alone lowers the power and
    the circle starts again from there. So a result above zero has been tried on every trial.
    """
    level = math.floor(limit_kw / tolerance_kw + 1e-9)
    failed = np.empty(0, np.int64)
    position, checked, batch = 0, 0, failures + 1
    while level > 0 and checked < trials:
        chosen = (position + np.arange(min(batch, trials - checked))) % trials
        failed = np.union1d(failed, chosen[~supplies(level * tolerance_kw, chosen)])
        position, checked = position + len(chosen), checked + len(chosen)
        batch = min(2 * batch, _LARGEST_BATCH)
        if len(failed) > failures:
            level, failed = bisect_suspects(supplies, failed, level, tolerance_kw, failures)
            checked = 0
    return max(level, 0) * tolerance_kw


def bisect_suspects(
    supplies: Evaluator, suspects: Indices, high: int, step_kw: float, failures: int
) -> tuple[int, Indices]:
    """The highest level under `high` that few enough suspects fail, and those that fail there."""
    low, failing_at_low = 0, suspects[:0]
    while high - low > 1:
        middle = (low + high) // 2
        failing = suspects[~supplies(middle * step_kw, suspects)]
        if len(failing) > failures:
            high, suspects = middle, failing
        else:
            low, failing_at_low = middle, failing
    return low, failing_at_low


def unreachable_power_kw(
    supplies: Evaluator, trials: int, limit_kw: float, tolerance_kw: float = 1.0
) -> float:
    """The smallest multiple of the tolerance that no trial supplies: x′ in the paper."""
    beyond_kw = (math.floor(limit_kw / tolerance_kw) + 1) * tolerance_kw

    def fails(short_kw: float, chosen: Indices) -> Flags:
        return ~supplies(beyond_kw - short_kw, chosen)

    return beyond_kw - guaranteed_power_kw(fails, trials, beyond_kw - tolerance_kw, tolerance_kw)


def supply_curve(supplies: Evaluator, trials: int, powers_kw: Floats, confidence: float) -> list[SupplyPoint]:
    """Φ(x), with its bounds, at each power."""
    counts = [int(supplies(float(power), np.arange(trials)).sum()) for power in powers_kw]
    return [
        SupplyPoint(float(power), count / trials, *supply_interval(count, trials, confidence))
        for power, count in zip(powers_kw, counts, strict=True)
    ]
