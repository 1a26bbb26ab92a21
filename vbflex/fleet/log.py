"""What devices did, on a regular grid of times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vbflex.engine.devices import Floats, Indices
from vbflex.engine.models.interface import History
from vbflex.fleet.readings import Readings
from vbflex.weather.series import sample_readings

LONGEST_GAP_MIN = 35
STEPS_MIN = (1, 5, 15)  # each divides a period
EVERY_MINUTE_MIN = 1.5  # readings no further apart show in which minute a device switched

LONGEST_LOG_MIN = 42 * 1440
_RUNNING_SHARE, _FULL_SHARE, _STANDBY_SHARE = 0.35, 0.75, 0.1


@dataclass(frozen=True, eq=False)
class Log:
    """By [row, device], NaN in gaps. `temperature_c` and `is_on` are at the rows' times. The others are means
    until the next row."""

    first_min: float  # in Unix minutes
    step_min: int
    temperature_c: NDArray[np.float32]
    is_on: NDArray[np.float32]
    duty: NDArray[np.float32]
    power_kw: NDArray[np.float32]

    @classmethod
    def of(
        cls, readings: Sequence[Readings | None], rated_kw: Floats, first_min: float, step_min: int, rows: int
    ) -> "Log":
        temperature_c, is_on, duty, power_kw = arrays = np.full((4, len(readings), rows), np.nan, np.float32)
        grid = first_min + step_min * np.arange(rows, dtype=np.float64)
        for device, own in enumerate(readings):
            if own is not None:
                read = ~np.isnan(own.temperature_c)
                temperature_c[device] = _sample(own.minute[read], own.temperature_c[read], grid)
                running = running_share(own, rated_kw[device])
                metered_kw = np.where(
                    np.isnan(own.power_kw), running * rated_kw[device], own.power_kw * (running > 0)
                )
                is_on[device] = _latest(own.minute, running, grid).round()
                duty[device, :-1] = _means(own.minute, running, grid)
                power_kw[device, :-1] = _means(own.minute, metered_kw, grid)
        return cls(first_min, step_min, *(np.ascontiguousarray(a.T) for a in arrays))

    @classmethod
    def of_snapshots(
        cls,
        minute: Floats,
        temperature_c: np.ndarray,
        is_on: np.ndarray,
        rated_kw: Floats,
        step_min: int,
        rows: int,
    ) -> "Log":
        """From two or more states of a whole fleet, by [snapshot, device]. The log ends at the last."""
        grid = minute[-1] + step_min * np.arange(1.0 - rows, 1)
        place = sample_readings(minute, np.arange(len(minute), dtype=np.float64), grid, LONGEST_GAP_MIN)
        before, after = (np.nan_to_num(rounded(place)).astype(np.int64) for rounded in (np.floor, np.ceil))
        share = (place - before).astype(np.float32)[:, None]
        reading_c, running = (
            values[before] + share * (values[after] - values[before]) for values in (temperature_c, is_on)
        )
        duty = (running + np.concatenate([running[1:], np.full_like(running[:1], np.nan)])) / 2
        return cls(grid[0], step_min, reading_c, running.round(), duty, duty * rated_kw.astype(np.float32))

    @classmethod
    def sampled(cls, first_min: float, step_min: int, history: History, every: int) -> "Log":
        """What a logger would make of instantaneous readings, `step_min` apart, if it took one in `every`."""

        def means(values: np.ndarray) -> NDArray[np.float32]:
            values = values[::every].astype(np.float32)
            if step_min * every == 1:
                return values
            return np.asarray(
                np.asarray(values + np.concatenate([values[1:], np.full_like(values[:1], np.nan)])) / 2
            )

        running = np.where(np.isnan(history.power_kw), np.float32(np.nan), history.power_kw > 0)
        temperature_c = history.temperature_c[::every].astype(np.float32)
        return cls(
            first_min,
            step_min * every,
            temperature_c,
            running[::every],
            means(running),
            means(history.power_kw),
        )

    @property
    def times_s(self) -> Floats:
        return 60.0 * (self.first_min + self.step_min * np.arange(len(self.duty)))

    def take(self, devices: Indices) -> "Log":
        arrays = (self.temperature_c, self.is_on, self.duty, self.power_kw)
        return Log(self.first_min, self.step_min, *(values[:, devices] for values in arrays))

    def minutes_since_switch(self) -> NDArray[np.float32]:
        """The least that it can be."""
        rows = np.arange(len(self.is_on), dtype=np.float32)[:, None]
        changed = np.diff(self.is_on, axis=0, prepend=np.nan) != 0
        return np.asarray(self.step_min * (rows - np.maximum.accumulate(rows * changed)))


def whole_log(readings: Sequence[Readings], rated_kw: Floats) -> Log:
    """The last weeks of these readings, from a quarter-hour on."""
    step_min, (first_min, end_min) = step_for(readings), log_span_min(readings)
    return Log.of(readings, rated_kw, first_min, step_min, int((end_min - first_min) // step_min) + 1)


def log_span_min(readings: Sequence[Readings]) -> tuple[float, float]:
    end_min = max(own.minute[-1] for own in readings)
    return max(min(own.minute[0] for own in readings), end_min - LONGEST_LOG_MIN) // 15 * 15, end_min


def step_for(readings: Sequence[Readings | None]) -> int:
    """The step that suits most of these devices' readings."""
    spacings = [own.spacing_min for own in readings if own is not None and len(own.minute) > 1]
    usual_min = float(np.median(spacings)) if spacings else np.inf
    return next((step for step in STEPS_MIN if usual_min <= 2 * step), STEPS_MIN[-1])


def running_share(readings: Readings, rated_kw: float) -> Floats:
    """1 or 0 at each reading, or in between for a power that is the mean of several minutes."""
    share = readings.power_kw / rated_kw
    if readings.spacing_min <= EVERY_MINUTE_MIN:
        metered = 1.0 * (share > _RUNNING_SHARE)
    elif not ((share > _STANDBY_SHARE) & (share < _RUNNING_SHARE)).any():  # instantaneous readings
        metered = 1.0 * (share > _STANDBY_SHARE)
    else:
        metered = np.where(share > _FULL_SHARE, 1, share * (share > _STANDBY_SHARE))
    dead_meter = not (share > _STANDBY_SHARE).any() and (readings.is_on == 1).any()
    return np.where(np.isnan(share) | dead_meter, readings.is_on, metered)


def _sample(minute: Floats, values: Floats, grid: Floats) -> Floats:
    """A reading less than a minute before the grid's end stands for it."""
    if len(minute):
        grid = np.where((grid > minute[-1]) & (grid <= minute[-1] + 1), minute[-1], grid)
    return sample_readings(minute, values, grid, LONGEST_GAP_MIN)


def _latest(minute: Floats, values: Floats, grid: Floats) -> Floats:
    known = ~np.isnan(values)
    minute, values = np.append(-np.inf, minute[known]), np.append(np.nan, values[known])
    last = np.searchsorted(minute, grid, "right") - 1
    return np.where(grid - minute[last] <= LONGEST_GAP_MIN, values[last], np.nan)


def _means(minute: Floats, values: Floats, grid: Floats) -> Floats:
    """Readings a minute apart hold until the next. Between others, the change came half-way on average."""
    known = ~np.isnan(values)
    minute, values = minute[known], values[known]
    apart = np.diff(minute)
    level = np.where(apart <= EVERY_MINUTE_MIN, values[:-1], (values[:-1] + values[1:]) / 2)
    if not len(level):
        return np.full(len(grid) - 1, np.nan)
    return np.asarray(
        np.diff(_sample(minute, np.concatenate([[0], np.cumsum(level * apart)]), grid)) / np.diff(grid)
    )
