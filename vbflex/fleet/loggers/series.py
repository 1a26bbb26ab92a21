"""One quantity of one device, at the times at which it was logged."""

from typing import NamedTuple

import numpy as np

from vbflex.engine.devices import Flags, Floats, Indices

_NEAR, _LATE = 0.75, 1.5  # times the usual interval
_REGULAR_SHARE, _ON_TIME_SHARE = 0.8, 0.9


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

    @property
    def spacing_min(self) -> float:
        return float(np.median(np.diff(self.minute)))

    @property
    def tick_min(self) -> float:
        """How often the logger looked, whether or not it wrote a row; 0 if it could write at any moment."""
        apart = np.diff(self.minute)
        tick = float(np.median(apart[apart < _LATE * np.quantile(apart, 0.1)]))
        on_time = np.abs(apart - np.round(apart / tick).clip(min=1) * tick) < tick / 10
        return tick if on_time.mean() >= _ON_TIME_SHARE else 0.0

    def changes(self) -> "Series":
        """Less the rows that repeat the one before."""
        moved = np.diff(self.values, prepend=np.inf) != 0
        return Series(self.minute[moved], self.values[moved])

    def looks_min(self, tick_min: float, outages: Flags | bool = False) -> Floats:
        """Its own times, and between them those of a clock. `outages` marks the intervals to leave empty."""
        apart = np.diff(self.minute)
        looks = np.ceil(apart / tick_min - 0.5).clip(min=apart > 0)
        counts = np.where(outages, looks.clip(max=1), looks).astype(np.int64)
        rows = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        return np.append(self.minute[rows] + within * apart[rows] / looks[rows], self.minute[-1])

    def latest(self, times: Floats) -> Indices:
        """The row in force at each time; −1 before the first."""
        return np.searchsorted(self.minute, times + 1e-6, "right") - 1

    def held(self, times: Floats) -> Floats:
        return np.asarray(np.append(self.values, np.nan)[self.latest(times)])

    def nearest(self, times: Floats) -> Floats:
        """NaN where the row for that time is lacking."""
        rows = np.searchsorted((self.minute[1:] + self.minute[:-1]) / 2, times)
        near = np.abs(self.minute[rows] - times) <= _NEAR * self.spacing_min
        return np.where(near, self.values[rows], np.nan)

    def interrupted(self, times: Floats, outages_min: Floats) -> Flags:
        """The times at which the device has gone out of reach since the row in force."""
        since = np.append(self.minute, -np.inf)[self.latest(times)]
        return np.asarray(np.searchsorted(outages_min, times, "right") > np.searchsorted(outages_min, since))
