"""What devices stand in, minute by minute. The engine knows no clock, so the time of day is one of these."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vbflex.engine.devices import Floats

HOURS = 24
PROFILE_HOURS = 2 * HOURS  # a daily profile has a working day's hours, and then a weekend day's


@dataclass(frozen=True, eq=False)
class Surroundings:
    """`air_c` and `sun_w_m2` are by [trial, ambient, minute], with one trial if all share them. The others are
    by [ambient, minute]. An axis of length one serves for all, except the minutes of `air_c`.

    Attributes:
        sun_w_m2: global horizontal irradiance.
        hour: the local time of day, plus 24 at the weekend.
        mains_c: the cold water.
    """

    air_c: NDArray[np.float32]
    sun_w_m2: NDArray[np.float32]
    hour: NDArray[np.float32]
    mains_c: NDArray[np.float32]

    @classmethod
    def of(
        cls,
        air_c: np.ndarray,
        sun_w_m2: np.ndarray | float = 0.0,
        hour: np.ndarray | float = 12.0,
        mains_c: np.ndarray | float = 13.0,
    ) -> "Surroundings":
        """From arrays that may lack their leading axes."""

        def shaped(values: np.ndarray | float, axes: int) -> NDArray[np.float32]:
            array = np.array(values, np.float32, order="C", ndmin=axes, copy=None)
            return array if array.flags.writeable else array.copy()

        return cls(shaped(air_c, 3), shaped(sun_w_m2, 3), shaped(hour, 2), shaped(mains_c, 2))

    @property
    def minutes(self) -> int:
        return int(self.air_c.shape[2])

    @property
    def profile_hours(self) -> np.ndarray:
        """The values of a daily profile that these minutes read."""
        return np.union1d(*profile_weights(self.hour)[:2])

    def at_first(self, name: str, ambient: np.ndarray) -> Floats:
        """A quantity's first minute, as the mean of the trials, for devices in these ambients."""
        values = getattr(self, name)[..., 0].astype(np.float64)
        by_ambient = values.mean(axis=0) if values.ndim == 2 else values
        return np.asarray(by_ambient[ambient % len(by_ambient)])


def profile_weights(hour: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two values of a daily profile that an instant lies between, and the share of the second.

    Each value stands for the middle of its hour.

    >>> profile_weights(np.array([0.25, 31.5]))
    (array([23, 31]), array([ 0, 32]), array([0.75, 0.  ]))
    """
    day = HOURS * (hour >= HOURS)
    before, share = np.divmod(hour - 0.5, 1)
    return day + before.astype(np.int64) % HOURS, day + (before.astype(np.int64) + 1) % HOURS, share
