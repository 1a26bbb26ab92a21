"""A device's band and dwell, from where and when it switched."""

from typing import NamedTuple

import numpy as np

from vbflex.engine.devices import MAX_DWELL_MIN, Flags, Floats, Indices
from vbflex.fleet.calibration.crossing import luck_c, overshoot_c
from vbflex.fleet.calibration.disturbances import MAD_TO_SD
from vbflex.fleet.calibration.dynamics import Dynamics
from vbflex.fleet.calibration.reasons import Reason, UnfitError
from vbflex.fleet.calibration.steps import Steps

_FEWEST_TIMED_RUNS = 15


class Thermostat(NamedTuple):
    """The needs at which it stops and starts the device. The dwell is NaN if no timer showed itself."""

    stop_c: float
    start_c: float
    dwell_min: float


def fit_thermostat(steps: Steps, dynamics: Dynamics) -> Thermostat:
    at = np.flatnonzero(steps.switched)
    edge_c, stops, calm = _edges_c(steps, dynamics, at), steps.was_on[at], ~dynamics.disturbed[at]
    blur_c = float(dynamics.noise.spread_c(max(steps.usual_min, 1))) + dynamics.rates.pull_c_per_min / 8
    dwell_min, timed = _timer(steps, dynamics, at)

    def edge(ends: Flags, way: float) -> tuple[float, float]:
        """Where most of these switches fell, and how widely they scatter."""
        found = edge_c[ends & ~timed]
        if not found.size:  # if a timer ended every run, the threshold lies short of them all
            return float(way * (way * edge_c[ends]).min()) if ends.any() else np.nan, 0.0
        away = np.abs(found - np.quantile(found, 0.5, method="nearest"))
        spread = MAD_TO_SD * float(np.median(away))
        return float(found[away <= 3 * max(spread, blur_c)].mean()), spread

    # A draw can start a tank far from its threshold, but it cannot stop one.
    stop_c, stop_spread = edge(stops & calm if (stops & calm).any() else stops, -1)
    start_c, start_spread = edge(~stops & calm, 1)
    if np.isnan(start_c) and (resting := steps.steady & ~steps.was_on & ~dynamics.disturbed).any():
        # Draws set off every start. The band reaches at least as far as the tank was seen to rest.
        start_c = float(steps.need_c[resting].max())
    if not start_c - stop_c > 2 * max(stop_spread, start_spread):
        raise UnfitError(Reason.NO_BAND, dynamics.quality)
    return Thermostat(stop_c, start_c, dwell_min)


def _timer(steps: Steps, dynamics: Dynamics, at: Indices) -> tuple[float, Flags]:
    """The dwell, and the switches that waited for it.

    Noise spreads the lengths of a thermostat's runs, so few are of the shortest length. A timer piles them up
    there. Where it never binds, or there is too little noise to tell, the dwell cannot be seen.
    """
    run_min, tick = _run_minutes(steps, at), max(steps.usual_min, 1)
    shortest = run_min < run_min.min() + tick / 2
    next_shortest = ~shortest & (run_min < run_min.min() + 1.5 * tick)
    if shortest.sum() >= max(_FEWEST_TIMED_RUNS, next_shortest.sum()):
        length, ended = float(np.median(run_min[shortest])), at[shortest]
        speed = np.abs(dynamics.rates.slope_c_per_min(steps.drive_c[ended], steps.was_on[ended])).mean()
        if length <= MAX_DWELL_MIN and dynamics.noise.c_per_sqrt_min * np.sqrt(length) > 0.8 * tick * speed:
            return max(round(length), 1), shortest
    return np.nan, np.zeros_like(shortest)


def _edges_c(steps: Steps, dynamics: Dynamics, at: Indices) -> Floats:
    """The threshold that each switch implies.

    The temperature turned where the slope before the switch meets the slope after it. The engine looks at
    its thermostats once a minute, so its threshold must lie short of that point to give the same swing.
    """
    was_on, minutes, noise = steps.was_on[at], steps.minutes[at], dynamics.noise.c_per_sqrt_min
    way = np.where(was_on, -1.0, 1.0)
    towards = (way * dynamics.rates.slope_c_per_min(steps.drive_c[at], was_on)).clip(min=1e-9)
    back = (-way * dynamics.rates.slope_c_per_min(steps.drive_c[at], ~was_on)).clip(min=1e-9)
    before = way * steps.need_c[at] + luck_c(towards * minutes, noise * np.sqrt(minutes))
    after = way * (steps.need_c[at] + steps.change_c[at])
    turn = (back * before + towards * after + towards * back * minutes) / (towards + back)
    return np.asarray(way * (turn - overshoot_c(towards, noise)))


def _run_minutes(steps: Steps, at: Indices) -> Floats:
    """The length of the run that each switch ends; infinite if its start was not seen."""
    moment, gaps = (np.cumsum(steps.minutes) - steps.minutes / 2)[at], np.cumsum(~steps.whole)[at]
    return np.concatenate([[np.inf], np.where(np.diff(gaps) == 0, np.diff(moment), np.inf)])
