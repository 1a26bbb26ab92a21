"""What is to be expected of the step in which a noisy temperature crosses a threshold.

A step is normal, with mean `advance_c` towards the threshold and standard deviation `spread_c`. It starts at
a uniformly distributed distance, so a step crosses with a probability in proportion to its length.
"""

import numpy as np
from scipy.special import ndtr

from vbflex.engine.devices import Floats


def luck_c(advance_c: Floats, spread_c: Floats | float) -> Floats:
    """The mean noise in that step. The steps before it lack as much, which makes them look slow.

    >>> luck_c(np.array([0.5]), 0.05).round(4)  # spread² / advance
    array([0.005])
    """
    _, forward, length = _moments(advance_c, spread_c)
    return spread_c * forward / length


def overshoot_c(advance_c: Floats, spread_c: float) -> Floats:
    """How far past the threshold that step ends, on average.

    >>> overshoot_c(np.array([0.5]), 0.001).round(4)  # half a step
    array([0.25])
    """
    ratio, forward, length = _moments(advance_c, spread_c)
    return spread_c * (ratio + forward / length) / 2


def _moments(advance_c: Floats, spread_c: Floats | float) -> tuple[Floats, Floats, Floats]:
    """For a step X in units of its spread: its mean, P(X > 0) and E max(X, 0)."""
    ratio = np.maximum(advance_c / spread_c, 0)
    forward = ndtr(ratio)
    return ratio, forward, ratio * forward + np.exp(-(ratio**2) / 2) / np.sqrt(2 * np.pi)
