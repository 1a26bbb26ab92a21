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

_FEWEST_READINGS, _FEWEST_WAITS, _FEWEST_SATURATIONS = 24, 10, 3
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
        powered = np.abs(np.diff(power.held(minute))) > 0
        switched = on[1:] != on[:-1]
        if (
            _waits_for_news(apart, moves_c / step_c, switched, powered)
            or _has_heartbeat(apart, moves_c, switched, powered)
            or _moves_by_single_steps(moves_c / step_c)
            or _has_false_gaps(apart, on[:-1], moves_c / step_c, switched)
            or _is_written_at_switches(apart, on)
        ):
            return cls(temperature, state, step_c, soonest)
        return None

    @property
    def blur_c(self) -> float:
        """How far the temperature may stray unseen. With a heartbeat, that is more than its least change."""
        moves_c, on = (
            np.abs(np.diff(self.temperature.values)),
            self.state.held(self.temperature.minute[:-1]) == 1,
        )
        reach_c = min(float(np.median(moves_c[rows])) for rows in (on, ~on) if rows.any())
        return max(self.step_c, reach_c)

    def times_min(self) -> Floats:
        """Every minute, or the times at which a slower logger looked. None of them is in an outage."""
        minute, values = self.temperature
        if self._tick_min >= _WAIT:
            return self.temperature.looks_min(self._tick_min, self._outages())
        return Series(np.ceil(minute), values).looks_min(1, self._outages())

    def early_min(self) -> Floats:
        """How long before its row each switch came, if the state was noted only with the temperature's reports.

        The temperature has then already turned. It did so where the slopes of the two runs meet.
        """
        changes, slopes, (minute, now_on) = self._changes(), self._slopes(), self._switches()
        last, way = changes.latest(minute).clip(min=1), now_on.astype(int)
        apart, moves_c = np.diff(changes.minute)[last - 1], np.diff(changes.values)[last - 1]
        turned = (changes.minute[last] == minute) & (moves_c * slopes[way] > 0)
        if not len(minute) or turned.mean() < _NEARLY_ALL or not slopes[0] * slopes[1] < 0:
            return np.zeros(len(minute))
        # A rounded value changes back where it changed before, and so sooner than a whole step would take.
        if np.mean(apart < _MOST * moves_c / slopes[way]) > 2 * _RARE:
            moves_c = moves_c - self.step_c * np.sign(moves_c)
        since_min = (moves_c - slopes[1 - way] * apart) / (slopes[way] - slopes[1 - way])
        room_min = minute - self.state.minute[self.state.latest(minute) - 1]
        return np.asarray(turned * since_min.clip(0, (1 - _RARE / 5) * room_min))

    def is_exact(self) -> bool:
        """Whether the runs before and after a switch meet there, as they do only if the reports are not rounded."""
        changes, slopes = self._changes(), self._slopes()
        if np.mean(np.abs(np.diff(changes.values)) > _ONE_STEP * self.step_c) > 1 - _MOST:
            return not self._tick_min
        minute, now_on = self._switches()
        last = changes.latest(minute)
        inside = (last >= 0) & (last < len(changes.minute) - 1)
        minute, way, last = minute[inside], now_on[inside].astype(int), last[inside]
        if not len(last) or not slopes[0] * slopes[1] < 0:
            return False
        before_c = changes.values[last] + slopes[1 - way] * (minute - changes.minute[last])
        after_c = changes.values[last + 1] - slopes[way] * (changes.minute[last + 1] - minute)
        return bool(np.median((before_c - after_c) * np.sign(slopes[1 - way])) < self.step_c / 2)

    def line_c(self, times: Floats) -> Floats:
        """Through exact reports, with a corner at each switch and before each plunge."""
        changes, (switch_min, now_on) = self._changes(), self._switches()
        last = changes.latest(switch_min).clip(min=0)
        since_min = switch_min - changes.minute[last]
        slopes, jumps_c, apart = self._slopes(), np.diff(changes.values), np.diff(changes.minute)
        reach_c = max(self.step_c, float(np.quantile(np.abs(jumps_c), _NEARLY_ALL)))
        onward_c = (slopes[1 - now_on.astype(int)] * since_min).clip(-reach_c, reach_c)
        turns = since_min > 1e-6
        ways_c = np.sort(slopes)[:, None] * apart  # what resting or running alone would have done
        sudden = (np.abs(jumps_c - jumps_c.clip(*ways_c)) > 2 * self.step_c) & (apart > 2 * self.soonest_min)
        sudden &= np.mean(sudden) < _RARE
        minute = np.concatenate(
            [changes.minute, switch_min[turns], changes.minute[1:][sudden] - self.soonest_min]
        )
        corners_c = (changes.values[last] + onward_c)[turns], changes.values[:-1][sudden]
        order = np.argsort(minute, kind="stable")
        values_c = np.concatenate([changes.values, *corners_c])
        return np.asarray(np.interp(times, minute[order], values_c[order]).round(3))

    @cached_property
    def _tick_min(self) -> float:
        return self.temperature.tick_min

    def _changes(self) -> Series:
        return self.temperature.changes()

    def _switches(self) -> Series:
        rows = np.flatnonzero(np.diff(self.state.values)) + 1
        return Series(self.state.minute[rows], self.state.values[rows])

    def _slopes(self) -> Floats:
        """In °C a minute, at rest and running, between reports with no switch in between. Zero if there are none."""
        changes = self._changes()
        switches, moves_c, apart = self._switches(), np.diff(changes.values), np.diff(changes.minute)
        on, first = self.state.held(changes.minute[:-1]), switches.latest(changes.minute[:-1])
        usual = (apart > self.soonest_min / 4) & ~self._long(apart, on == 1)
        unbroken = first == switches.latest(changes.minute[1:])
        ended = first == switches.latest(changes.minute[1:] - self.soonest_min / 4)  # at most, by a switch

        def slope(rows: Flags) -> float:
            rows = rows & (unbroken if (rows & unbroken).any() else ended)
            return float(moves_c[rows].sum() / max(apart[rows].sum(), 1e-9))

        return np.array([slope(usual & (on == 0)), slope(usual & (on == 1))])

    def _outages(self) -> Flags:
        minute, values = self.temperature
        on = self.state.held(minute) == 1
        apart, running = np.diff(minute), on[:-1] & on[1:]
        long = self._long(apart, running) & self._long(apart, running, np.diff(values) != 0)
        awaited = np.abs(np.diff(values)) < _ONE_STEP * self.step_c
        if long.sum() >= _FEWEST_WAITS and awaited[long].mean() >= _NEARLY_ALL:  # a house drifts for hours
            long &= ~awaited
        for end_c in (
            values.min(),
            values.max(),
        ):  # a sensor whose range has ended falls silent in each cycle
            if (long & (values[:-1] == end_c)).sum() >= _FEWEST_SATURATIONS:
                long &= values[:-1] != end_c
        return long

    @staticmethod
    def _long(apart: Floats, on: Flags, among: Flags | bool = True) -> Flags:
        """The silences that are far longer than is usual in their state."""
        usual = [np.quantile(apart[rows], 0.97) if rows.any() else 0 for rows in (~on & among, on & among)]
        return np.asarray(apart > _OUTAGE * np.maximum(np.where(on, usual[1], usual[0]), 5))


def _waits_for_news(apart: Floats, steps: Floats, switched: Flags, powered: Flags) -> bool:
    """Whether long waits end in a change of one step, and hardly any row repeats the one before."""
    soonest, longest = np.quantile(apart, [0.1, 0.98])
    waited = apart > _WAIT * soonest
    heartbeat = (np.abs(apart / longest - 1) < _RARE) & (longest >= _HEARTBEAT * soonest) & (steps < 0.5)
    needless = (steps < 1e-4) & ~switched & ~heartbeat
    if (waited & ~switched).sum() >= _FEWEST_WAITS:  # a slow logger may find a new run well under way
        steps = np.where(switched & (steps > 1), 1, steps)
    ended = steps[waited & ~heartbeat]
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


def _has_heartbeat(apart: Floats, moves_c: Floats, switched: Flags, powered: Flags) -> bool:
    """Whether rows of a steady rhythm bring less than a step, and those that break it bring something new."""
    early, moved = apart < (1 - _RARE) * np.quantile(apart, 0.98), moves_c > 1e-6
    if min((early & moved & ~switched).sum(), (~early).sum()) < _FEWEST_WAITS:
        return False
    step_c = np.quantile(moves_c[early & moved & ~switched], 2 * _RARE) - 1e-6
    return bool(
        np.mean(moves_c[~early] > step_c) < 2 * _RARE
        and (moved | switched | powered)[early].mean() > 1 - _RARE
        and moved[early].mean() > 0.5
    )


def _moves_by_single_steps(steps: Floats) -> bool:
    """Whether every reading is the same distance from the one before, as no clock would find them."""
    return bool(np.mean(np.abs(steps - 1) < _RARE) > 1 - _RARE)


def _has_false_gaps(apart: Floats, on: Flags, steps: Floats, switched: Flags) -> bool:
    """Whether what look like gaps are the logger's habit: they are all in one state, or all end with news."""
    gaps = apart > _GAP * max(float(np.median(apart)), 1)
    if gaps.sum() < _FEWEST_WAITS or apart[gaps].sum() < apart.sum() / 4:
        return False
    # A clock's gaps would hold many steps, if most of its intervals hold one.
    awaited = (steps < _ONE_STEP) & ((steps > 0.5) | (np.mean(steps > 0.5) > 0.5))
    return (awaited | switched)[gaps].mean() > 1 - _RARE or any(
        rows[gaps].mean() > 1 - _RARE and rows[~gaps].mean() < 0.5 for rows in (on, ~on)
    )


def _is_written_at_switches(apart: Floats, on: Flags) -> bool:
    """Whether a switch cuts its interval short. By a clock, a long interval is the likelier to hold one."""
    was_on, switched = on[:-1], on[1:] != on[:-1]
    if switched.sum() < _FEWEST_WAITS or switched.all():
        return False
    resting, running = (
        np.median(apart[rows if rows.any() else ~switched])
        for rows in (~switched & ~was_on, ~switched & was_on)
    )
    short = apart < _NEARLY_ALL * np.where(was_on, running, resting)
    return bool(max(resting, running) > _WAIT and short[switched].mean() > _MOST)
