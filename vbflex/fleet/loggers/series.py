"""One quantity of one device, at the times at which it was logged."""

from typing import NamedTuple

import numpy as np

from vbflex.engine.devices import Flags, Floats, Indices

_LATE = 1.5  # times the usual interval
_REGULAR_SHARE = 0.8


class Series(NamedTuple):
    minute: Floats
    values: Floats

    @classmethod
    def known(cls, minute: Floats, values: Floats) -> "Series":
        rows = ~np.isnan(values)
        return cls(minute[rows], values[rows])

    @property
    def is_regular(self) -> bool:
        """Whether most of its time passes in intervals of the usual length, the longest few outages aside."""
        apart = np.sort(np.diff(self.minute))
        if len(apart) < 3:
            return False
        apart, usual = apart[: len(apart) - min(3, len(apart) // 20)], np.median(apart)
        return bool(
            apart[(apart <= _LATE * usual) & (apart >= usual / _LATE)].sum() >= _REGULAR_SHARE * apart.sum()
        )

    @property
    def is_sampled(self) -> bool:
        """Whether a state or a power was read by the clock. A log of even runs is regular too, but repeats no rest."""
        if not self.is_regular:
            return False
        rests = self.values <= (self.values.min() + self.values.max()) / 2
        return bool((rests[1:] & rests[:-1]).sum() > rests.sum() / 5)

    def latest(self, times: Floats) -> Indices:
        """The row in force at each time; −1 before the first."""
        return np.searchsorted(self.minute, times + 1e-6, "right") - 1

    def held(self, times: Floats) -> Floats:
        return np.asarray(np.append(self.values, np.nan)[self.latest(times)])

    def nearest(self, times: Floats) -> Floats:
        """NaN where none is within the usual interval."""
        rows = np.searchsorted((self.minute[1:] + self.minute[:-1]) / 2, times)
        near = np.abs(self.minute[rows] - times) <= np.median(np.diff(self.minute))
        return np.where(near, self.values[rows], np.nan)

    def interrupted(self, times: Floats, outages_min: Floats) -> Flags:
        """The times at which the device has gone out of reach since the row in force."""
        since = np.append(self.minute, -np.inf)[self.latest(times)]
        return np.asarray(np.searchsorted(outages_min, times, "right") > np.searchsorted(outages_min, since))
