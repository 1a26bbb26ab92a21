"""Everything that is known about the coming hours when a decision is made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

import numpy as np

from vbflex.engine.assumptions import Assumptions
from vbflex.engine.confidence import trials_and_failures
from vbflex.engine.devices import Devices, Floats, expected_power_kw
from vbflex.engine.limits import check_memory
from vbflex.engine.simulator import Experiment
from vbflex.times import MINUTE, PERIOD_MIN, minutes_between
from vbflex.weather.forecast import Forecast, forecast
from vbflex.weather.series import DatedSeries, Weather

# The last word of a seed, so that no two uses share their random numbers.
TRIAL_STREAM, WEATHER_STREAM, ACTIVATION_STREAM, DELIVERY_STREAM = 1, 2, 3, 4


@dataclass(frozen=True, eq=False)
class SiteWeather:
    weather: Weather | float
    observed: DatedSeries | None = None


@dataclass(frozen=True, eq=False)
class Outlook:
    """A fleet measured at `origin`, a whole minute, with a forecast for each site. `first_period` is the start
    of any period, and fixes the grid of baselines."""

    devices: Devices
    origin: datetime
    first_period: datetime
    indoor_c: float
    forecasts: Sequence[Forecast]
    assumptions: Assumptions
    seed: tuple[int, ...]
    fixed_baselines_kw: Mapping[datetime, float] = field(default_factory=dict)

    @property
    def minutes(self) -> int:
        return len(self.forecasts[0].expected_c)

    @cached_property
    def baseline_kw(self) -> Floats:
        """By minute: each period's mean of ΣP0 on the forecast, unless a closed gate has fixed it."""
        ambient_c = np.array([np.full(self.minutes, self.indoor_c), *(f.expected_c for f in self.forecasts)])
        lead = minutes_between(self.origin, self.first_period)
        period = (np.arange(self.minutes) - lead) // PERIOD_MIN
        means = np.bincount(period - period[0], expected_power_kw(self.devices, ambient_c)) / np.bincount(
            period - period[0]
        )
        for number in range(len(means)):
            start = self.first_period + (number + int(period[0])) * PERIOD_MIN * MINUTE
            means[number] = self.fixed_baselines_kw.get(start, round(means[number], 3))
        return np.asarray(means[period - period[0]])

    def minute_of(self, instant: datetime) -> int:
        return minutes_between(self.origin, instant)

    def experiment(self) -> Experiment:
        trials, _ = trials_and_failures(self.assumptions)
        rows = max(len(f.errors_c) for f in self.forecasts)
        ambient_c = np.full((rows, 1 + len(self.forecasts), self.minutes), self.indoor_c, np.float32)
        for site, site_forecast in enumerate(self.forecasts, start=1):
            ambient_c[:, site] = site_forecast.paths_c()
        return Experiment(self.devices, ambient_c, trials, self.assumptions, (*self.seed, TRIAL_STREAM))


def forecast_sites(
    sites: Sequence[SiteWeather],
    assumptions: Assumptions,
    devices: int,
    *,
    known_at: datetime,
    origin: datetime,
    end: datetime,
    seed: tuple[int, ...],
) -> list[Forecast]:
    """A forecast for each site from `origin` to `end`. The paper's preset takes its weather as it is given."""
    minutes, (trials, _) = minutes_between(origin, end), trials_and_failures(assumptions)
    check_memory(devices, trials, minutes, len(sites))
    if not assumptions.realistic:
        return [Forecast.exact(site.weather, origin, minutes) for site in sites]
    return [
        forecast(
            site.weather,
            site.observed,
            known_at=known_at,
            origin=origin,
            minutes=minutes,
            trials=trials,
            seed=(*seed, WEATHER_STREAM),
        )
        for site in sites
    ]
