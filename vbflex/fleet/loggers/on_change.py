"""A thermometer that reports only when its reading has moved by a step.

Its silence is a reading too. One sort reports each change of a rounded value, which then holds until the next. The
other reports once it is a step away from its last report, so that each report is exact and the way between them is a
line. To take one for the other would misjudge the swing of every run by a step.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vbflex.engine.devices import Flags, Floats
from vbflex.fleet.loggers.series import Series

_FEWEST_READINGS, _FEWEST_WAITS = 24, 10
_WAIT, _GAP, _HEARTBEAT = 1.5, 3.5, 5.0  # times a short, the usual and a short interval
_ONE_STEP = 1.5
_RARE, _MOST, _NEARLY_ALL = 0.05, 0.7, 0.9
_BY_CLOCK = 0.4  # of the intervals, if they are exactly the shortest
_OUTAGE = 3.0  # times the longest usual silence


@dataclass(frozen=True, eq=False)
class Reports:
    """`state` is 1 or 0 at the times at which it was logged, and `step_c` the change that sets off a report."""

    temperature: Series
    state: Series
    step_c: float
    soonest_min: float

    @classmethod
    def found(cls, temperature: Series, state: Series, power: Series) -> "Reports | None":
        """None if the times of the readings do not depend on what was read."""
        minute, apart = temperature.minute, np.diff(temperature.minute)
        moves_c = np.abs(np.diff(temperature.values))
        if len(minute) < _FEWEST_READINGS or np.ptp(apart) < 1e-3 or not (moved := moves_c > 1e-6).any():
            return None
        step_c, soonest = float(np.quantile(moves_c[moved], 0.25)), float(np.quantile(apart, 0.1))
        on = state.held(minute) == 1
        news = moved | (on[1:] != on[:-1])
        powered = np.abs(np.diff(power.held(minute))) > 0
        if (
            _waits_for_news(apart, moves_c / step_c, news, powered)
            or _has_heartbeat(apart, moved, news | powered)
            or _moves_by_single_steps(moves_c / step_c)
            or _is_silent_in_one_state(apart, on[:-1])
        ):
            return cls(temperature, state, step_c, soonest)
        return None

    def times_min(self) -> Floats:
        """Every minute, or the times at which a slower logger looked. None of them is in an outage."""
        minute, apart = self.temperature.minute, np.diff(self.temperature.minute)
        if self._tick_min < _WAIT:
            minute = np.ceil(minute)
            apart = np.diff(minute)
        looks = np.ceil(apart / (self._tick_min if self._tick_min >= _WAIT else 1) - 0.5).clip(min=apart > 0)
        counts = np.where(self._outages(), looks.clip(max=1), looks).astype(np.int64)
        rows = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        return np.append(minute[rows] + within * apart[rows] / looks[rows], minute[-1])

    def is_exact(self) -> bool:
        """Whether the runs before and after a switch meet there, as they do only if the reports are not rounded."""
        changes, slopes = self._changes(), self._slopes()
        if np.mean(np.abs(np.diff(changes.values)) > _ONE_STEP * self.step_c) > 1 - _MOST:
            return not self._tick_min
        minute, now_on = self._switches()
        last = changes.latest(minute)
        inside = (last >= 0) & (last < len(changes.minute) - 1)
        minute, now_on, last = minute[inside], now_on[inside].astype(int), last[inside]
        if not len(last) or not slopes[0] * slopes[1] < 0:
            return False
        before_c = changes.values[last] + slopes[1 - now_on] * (minute - changes.minute[last])
        after_c = changes.values[last + 1] - slopes[now_on] * (changes.minute[last + 1] - minute)
        return bool(np.median((before_c - after_c) * np.sign(slopes[1 - now_on])) < self.step_c / 2)

    def line_c(self, times: Floats) -> Floats:
        """Through exact reports, with a corner at each switch and before each plunge."""
        changes, (switch_min, now_on) = self._changes(), self._switches()
        last = changes.latest(switch_min).clip(min=0)
        since_min = switch_min - changes.minute[last]
        onward_c = (self._slopes()[1 - now_on.astype(int)] * since_min).clip(-self.step_c, self.step_c)
        turns = since_min > 1e-6
        jumps_c, apart = np.diff(changes.values), np.diff(changes.minute)
        sudden = (np.abs(jumps_c) > 2 * self.step_c) & (apart > 2 * self.soonest_min)
        sudden &= np.mean(sudden) < _RARE
        minute = np.concatenate(
            [changes.minute, switch_min[turns], changes.minute[1:][sudden] - self.soonest_min]
        )
        corners_c = (changes.values[last] + onward_c)[turns], changes.values[:-1][sudden]
        order = np.argsort(minute, kind="stable")
        return np.interp(times, minute[order], np.concatenate([changes.values, *corners_c])[order]).round(3)

    @cached_property
    def _tick_min(self) -> float:
        """How often the logger looked at the thermometer; 0 if that could report at any moment."""
        apart = np.diff(self.temperature.minute)
        tick = float(np.median(apart[apart < _WAIT * self.soonest_min]))
        on_time = np.abs(apart - np.round(apart / tick).clip(min=1) * tick) < tick / 10
        return tick if on_time.mean() >= _NEARLY_ALL else 0.0

    def _changes(self) -> Series:
        moved = np.diff(self.temperature.values, prepend=np.inf) != 0
        return Series(self.temperature.minute[moved], self.temperature.values[moved])

    def _switches(self) -> Series:
        rows = np.flatnonzero(np.diff(self.state.values)) + 1
        return Series(self.state.minute[rows], self.state.values[rows])

    def _slopes(self) -> Floats:
        """In °C a minute, at rest and running, between reports with no switch in between. Zero if there are none."""
        changes = self._changes()
        unbroken = np.diff(self._switches().latest(changes.minute)) == 0
        on, moves_c, apart = (
            self.state.held(changes.minute[:-1]),
            np.diff(changes.values),
            np.diff(changes.minute),
        )
        usual = unbroken & (apart > self.soonest_min / 4) & ~self._long(apart, on == 1)
        return np.array(
            [
                moves_c[rows].sum() / max(apart[rows].sum(), 1e-9)
                for rows in (usual & (on == 0), usual & (on == 1))
            ]
        )

    def _outages(self) -> Flags:
        minute = self.temperature.minute
        on = self.state.held(minute) == 1
        return self._long(np.diff(minute), on[:-1] & on[1:])

    @staticmethod
    def _long(apart: Floats, on: Flags) -> Flags:
        """The silences that are far longer than is usual in their state."""
        usual = [np.quantile(apart[rows], 0.97) if rows.any() else 0 for rows in (~on, on)]
        return np.asarray(apart > _OUTAGE * np.maximum(np.where(on, usual[1], usual[0]), 5))


def _waits_for_news(apart: Floats, steps: Floats, news: Flags, powered: Flags) -> bool:
    """Whether long waits end in a change of one step, and hardly any row repeats the one before."""
    soonest, longest = np.quantile(apart, [0.1, 0.98])
    waited = apart > _WAIT * soonest
    heartbeat = (np.abs(apart / longest - 1) < _RARE) & (longest >= _HEARTBEAT * soonest)
    needless, ended = ~news & ~heartbeat, steps[waited & ~heartbeat]
    # A device that switches between most readings always has news, also where a clock's rows were lost.
    if np.mean(np.abs(apart / soonest - 1) < 0.01) > _BY_CLOCK and (
        np.count_nonzero(np.abs(ended - 1) < 0.5) < 0.8 * len(ended)
        or np.mean((steps == 0) & ~heartbeat) > 0.25
    ):
        return False
    return bool(
        waited.sum() >= max(_FEWEST_WAITS, _RARE * len(apart))
        and heartbeat.mean() < 0.5
        and np.mean(steps[waited] <= _ONE_STEP) >= _MOST
        and needless[waited].mean() < 2 * _RARE
        and np.mean(needless & ~powered) < _RARE
    )


def _has_heartbeat(apart: Floats, moved: Flags, news: Flags) -> bool:
    """Whether rows of a steady rhythm repeat the temperature, and those that break it bring something new."""
    early = apart < (1 - _RARE) * np.quantile(apart, 0.98)
    return bool(
        min(early.sum(), (~early).sum()) >= _FEWEST_WAITS
        and moved[~early].mean() < 2 * _RARE
        and news[early].mean() > 1 - _RARE
        and moved[early].mean() > 0.5
    )


def _moves_by_single_steps(steps: Floats) -> bool:
    """Whether every reading is the same distance from the one before, as no clock would find them."""
    return bool(np.mean(np.abs(steps - 1) < _RARE) > 1 - _RARE)


def _is_silent_in_one_state(apart: Floats, on: Flags) -> bool:
    """Whether what look like gaps are the logger's habit, as when it reads more often while the device runs."""
    gaps = apart > _GAP * max(float(np.median(apart)), 1)
    if gaps.sum() < _FEWEST_WAITS or apart[gaps].sum() < apart.sum() / 4:
        return False
    return any(rows[gaps].mean() > 1 - _RARE and rows[~gaps].mean() < 0.5 for rows in (on, ~on))
