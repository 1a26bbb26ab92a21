"""What can be counted in the log of a tank, real or simulated, without knowing its layers or its draws."""

from dataclasses import dataclass

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.engine.surroundings import PROFILE_HOURS, profile_weights
from vbflex.fleet.habits import local_hour
from vbflex.fleet.log import Log

# Depth is the distance below the top of the band, in widths of the band.
_RESTING_DEPTHS = (0.1, 0.25, 0.5, 0.75)
_RUNNING_DEPTHS = (0.15, 0.3, 0.6, 1.0, 1.5, 2.5, 4.0, 6.0)
_LASTING_DEPTHS = (0.15, 1.0, 2.5)
_RUNS_MIN = (0.5, 2.5, 4.5, 8.5, 16.5, 32.5, 64.5, 128.5)
_FALL_OVER_MIN = 30
_RESTING_FALLS_C = (0.15, 0.25, 0.45, 0.85, 1.65, 3.25)
_PLUNGES_C = (1.05, 2.05, 4.05, 8.05, 16.05)
_PLUNGE_OVER_MIN = 5


@dataclass(frozen=True, eq=False)
class Traits:
    """Each array has a row for each tank.

    Attributes:
        counts: how often runs, depths and falls passed each of a series of sizes.
        occupancy: the share of its time that it spent in each range of depths, resting and running.
        quiet_fall_c: its fall in half an hour of rest, when nobody seems to draw.
        last_rise_c: its rise just before a stop, when the element warms all the water above it.
        started_kwh, started_squares: the energy of its runs and the sum of their squares, by the hour of a daily
            profile in which they began.
        hours: how long each of those hours was seen.
    """

    counts: Floats
    occupancy: Floats
    quiet_fall_c: Floats
    last_rise_c: Floats
    started_kwh: Floats
    started_squares: Floats
    hours: Floats

    @classmethod
    def of(cls, log: Log, top_c: Floats, width_c: Floats) -> "Traits":
        step, reading_c = log.step_min, log.temperature_c
        depth = (top_c.astype(np.float32) - reading_c) / width_c.astype(np.float32)
        on, off = log.is_on == 1, log.is_on == 0
        resting, running = (
            np.array([np.count_nonzero(state & (depth > edge), axis=0) for edge in (-np.inf, *edges)]).T
            * step
            for state, edges in ((off, _RESTING_DEPTHS), (on, _RUNNING_DEPTHS))
        )

        rows = _FALL_OVER_MIN // step
        # How long a tank goes on running, once it is seen at some depth, is what a forecast lives on.
        lasting = [
            np.count_nonzero(on[:-later] & on[later:] & (depth[:-later] > edge), axis=0) * step / 15
            for later in (rows // 2, rows, rows * 3 // 2)
            for edge in _LASTING_DEPTHS
        ]
        starts = np.arange(0, len(on) - rows, rows)
        fall_c = reading_c[starts] - reading_c[starts + rows]
        fall_c[~off[starts + np.arange(rows + 1)[:, None]].all(axis=0)] = np.nan
        fresh = depth[starts] < 0.35
        falls = [
            ((fall_c > edge) & half).sum(axis=0) for half in (fresh, ~fresh) for edge in _RESTING_FALLS_C
        ]
        plunge_c = -np.diff(reading_c[:: max(_PLUNGE_OVER_MIN // step, 1)], axis=0)
        plunges = [(plunge_c > edge).sum(axis=0) for edge in _PLUNGES_C]
        last = on[:-1] & off[1:]
        last_rise_c = np.where(last, np.diff(reading_c, axis=0), np.nan)[last.any(axis=1)]

        tank, first = np.nonzero(np.diff(on.T, axis=1, prepend=False, append=False))
        tank, first, end = tank[::2], first[::2], first[1::2]
        count = on.shape[1]
        runs = [np.bincount(tank, (end - first) * step > edge, count) for edge in _RUNS_MIN]
        run_kwh = (
            (end - first) * step / 60 * (np.nansum(log.power_kw, axis=0) / on.sum(axis=0).clip(min=1))[tank]
        )
        before, after, share = profile_weights(local_hour(log.times_s - 30 * (step - 1)))
        weights = np.zeros((len(on), PROFILE_HOURS), np.float32)
        weights[np.arange(len(on)), before], weights[np.arange(len(on)), after] = 1 - share, share

        def by_hour(values: Floats, power: int) -> Floats:
            places = np.concatenate([tank * PROFILE_HOURS + hour[first] for hour in (before, after)])
            parts = np.concatenate([values * (1 - share[first]), values * share[first]]) ** power
            return np.bincount(places, parts, count * PROFILE_HOURS).reshape(count, -1).astype(np.float64)

        topping = running[:, :1] - running[:, 1:3]  # which is the room that a down bid sells
        minutes = (resting[:, :1] + running[:, :1]).clip(min=1)
        return cls(
            # A stay at some depth lasts about a quarter of an hour, which puts all counts on one scale.
            np.column_stack(
                [resting[:, 1:] / 60, running / 15, topping / 3, *runs, *falls, *plunges, *lasting]
            ),
            np.hstack([-np.diff(stays, axis=1, append=0) for stays in (resting, running)]) / minutes,
            _mean_between(fall_c, 0, 0.5),
            _mean_between(last_rise_c, 0.05, 0.75),
            by_hour(run_kwh, 1),
            by_hour(run_kwh, 2),
            ((on | off).T.astype(np.float32) @ weights).astype(np.float64) * step / 60,
        )

    @property
    def days(self) -> Floats:
        return np.asarray(self.hours.sum(axis=1) / 24)


def _mean_between(values: np.ndarray, low: float, high: float) -> Floats:
    """The mean of each column between two of its quantiles, leaving out NaN. Zero where it has nothing."""
    rank = (np.arange(len(values))[:, None] + 0.5) / (~np.isnan(values)).sum(axis=0).clip(min=1)
    chosen = (rank >= low) & (rank <= high) & ~np.isnan(ordered := np.sort(values, axis=0))
    return np.asarray(np.where(chosen, ordered, 0).sum(axis=0) / chosen.sum(axis=0).clip(min=1), np.float64)
