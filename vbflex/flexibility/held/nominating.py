"""Nominates the programme: the forecast, and the recovery of what the fleet lacks.

`nominations` does it for a real snapshot, and `Nominator` for each play of the trials, from the state that it has
reached and the weather that it has seen.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.engine.layout import INDOORS
from vbflex.engine.lockstep import Lockstep, Moment
from vbflex.engine.simulator import Experiment
from vbflex.engine.surroundings import Surroundings
from vbflex.flexibility.held.habits import habit_kw
from vbflex.flexibility.holding import Policy
from vbflex.flexibility.outlook import BASELINE_STREAM, Outlook
from vbflex.times import PERIOD, PERIOD_MIN, floor_time
from vbflex.weather.forecast import between_knots

LARGEST_SAMPLE = 3000

_RUNS = 8  # whose mean is the forecast
_MOST_DEVICES = 384  # outdoors, for the forecast of one play


class Nominated(NamedTuple):
    programme_kw: float
    forecast_kw: float


def nominations(
    outlook: Outlook, policy: Policy, fixed_kw: Mapping[datetime, float], wanted: Collection[datetime]
) -> dict[datetime, Nominated]:
    """For each period of the outlook. One that is neither fixed nor wanted has its forecast, and what the fleet lacks
    is taken to be recovered by then."""
    around, first = outlook.expected_surroundings(), floor_time(outlook.origin, PERIOD)
    experiment = Experiment(
        outlook.devices, around, _RUNS, outlook.assumptions, (*outlook.seed, BASELINE_STREAM)
    )
    fleet = Lockstep(experiment, policy.hold, -outlook.minute_of(first), LARGEST_SAMPLE)
    lacking_kwh, outdoors_kw = fleet.look_ahead(fleet.start(_RUNS), outlook.minutes, around)
    expected_kw, owed_kwh = (
        habit_kw(outlook) + outdoors_kw.mean(axis=0),
        lacking_kwh.mean() - _held_off_kwh(outlook, policy),
    )
    found, rated_kw = {}, float(outlook.devices.rated_power_kw.sum())
    for start in (
        first + k * PERIOD for k in range(-(-(outlook.minutes - outlook.minute_of(first)) // PERIOD_MIN))
    ):
        own_kw = expected_kw[max(outlook.minute_of(start), 0) : outlook.minute_of(start + PERIOD)]
        programme_kw = forecast_kw = own_kw.mean()
        if start in wanted:
            programme_kw = policy.nominate(forecast_kw, owed_kwh, rated_kw)
        elif start in fixed_kw:
            programme_kw = fixed_kw[start]
        else:
            owed_kwh = 0.0
        owed_kwh += (forecast_kw - programme_kw) * len(own_kw) / 60
        found[start] = Nominated(round(float(programme_kw), 3), round(float(forecast_kw), 3))
    return found


class Nominator:
    def __init__(self, outlook: Outlook, policy: Policy, fleet: Lockstep, trials: int) -> None:
        self._outlook, self._policy, self._fleet, self._trials = outlook, policy, fleet, trials
        self._habit_kw, self._held_off_kwh = habit_kw(outlook), _held_off_kwh(outlook, policy)
        self._rated_kw, self._expected = (
            float(outlook.devices.rated_power_kw.sum()),
            outlook.expected_surroundings(),
        )
        sunlit = trials if outlook.suns else 1
        self._weather = replace(
            self._expected,
            air_c=self._expected.air_c.repeat(trials, axis=0),
            sun_w_m2=self._expected.sun_w_m2.repeat(sunlit, axis=0),
        )

    def __call__(self, moment: Moment, fixed_kw: Floats) -> Floats:
        """By play, for the period after those that are fixed, which are by [play, period] from this moment."""
        minutes = np.arange(moment.minute, moment.minute + (fixed_kw.shape[1] + 1) * PERIOD_MIN)
        lacking_kwh, outdoors_kw = self._fleet.look_ahead(
            moment, len(minutes), self._forecast(minutes), _MOST_DEVICES
        )
        forecast_kw = (
            (self._habit_kw[minutes] + outdoors_kw).reshape(len(fixed_kw), -1, PERIOD_MIN).mean(axis=2)
        )
        owed_kwh = (
            lacking_kwh - self._held_off_kwh + (forecast_kw[:, :-1] - fixed_kw).sum(axis=1) * PERIOD_MIN / 60
        )
        return self._policy.nominate(forecast_kw[:, -1], owed_kwh, self._rated_kw)

    def _forecast(self, minutes: np.ndarray) -> Surroundings:
        """The weather that each trial would expect for these minutes, at the first of them."""
        weather, expected = self._weather, self._expected
        for site, forecast in enumerate(self._outlook.forecasts, start=1):
            error_c = foreseen(forecast.errors_c, forecast.knots_min, minutes[0], minutes)[: self._trials]
            weather.air_c[:, site, minutes] = expected.air_c[0, site, minutes] + error_c
        for site, sun in enumerate(self._outlook.suns, start=1):
            error = foreseen(sun.errors, sun.knots_min, minutes[0], minutes)[: self._trials]
            weather.sun_w_m2[:, site, minutes] = (
                sun.expected_w_m2[minutes] + sun.scale_w_m2[minutes] * error
            ).clip(min=0)
        return weather


def foreseen(errors: Floats, knots_min: Floats, now_min: int, minutes: np.ndarray) -> np.ndarray:
    """By [trial, minute], the part of each error that its last two readings give away, by least squares.

    A forecast that was wrong from its start had no readings, and is taken to get none.
    """
    seen = int(np.searchsorted(knots_min, now_min, "right"))
    if seen < 2 or errors[:, 0].any():
        return np.zeros((len(errors), len(minutes)))
    clues = errors[:, seen - 2 : seen]
    return between_knots((clues @ (np.linalg.pinv(clues, rcond=1e-6) @ errors)).round(2), knots_min, minutes)


def _held_off_kwh(outlook: Outlook, policy: Policy) -> float:
    """What the outdoor devices that can only be cut are meant to lack. The kernel counts it for those indoors."""
    devices = outlook.devices
    held = devices.cut & (devices.ambient != INDOORS)
    return policy.lean * float(
        (devices.half_band_c[held] * devices.capacitance_kwh_per_c[held] / devices.cop[held]).sum()
    )
