"""Everything that is known about the coming hours when a decision is made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property

import numpy as np

from vbflex.engine.assumptions import Assumptions
from vbflex.engine.baseline import unmanaged_power_kw
from vbflex.engine.confidence import trials_and_failures
from vbflex.engine.devices import Devices, Floats
from vbflex.engine.limits import check_memory
from vbflex.engine.simulator import Experiment
from vbflex.engine.surroundings import Surroundings
from vbflex.fleet.habits import local_hour, surroundings_at
from vbflex.fleet.model_error import ModelError
from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.holding import Holding
from vbflex.times import MINUTE, PERIOD, PERIOD_MIN, minutes_between
from vbflex.weather.forecast import Forecast, forecast, minutes_s
from vbflex.weather.series import DatedSeries, TypicalYear, Weather
from vbflex.weather.sun import MADRID_PLACE, SunForecast, forecast_sun

# The last word of a seed, so that no two uses share their random numbers.
TRIAL_STREAM, WEATHER_STREAM, ACTIVATION_STREAM, DELIVERY_STREAM, BASELINE_STREAM, ERROR_STREAM = range(1, 7)
HISTORY_STREAM = 7


@dataclass(frozen=True, eq=False)
class SiteWeather:
    weather: Weather | float
    observed: DatedSeries | None = None
    place: tuple[float, float] = MADRID_PLACE  # for the sun, where the weather has none

    def past(self, times_s: Floats, reported: DatedSeries | None = None) -> tuple[Floats, Floats]:
        """The temperature and the sun up to a snapshot, at the last of these times, as a forecast from it takes them.

        A temperature that is given for the sake of argument was not the real one, which `reported` has. NaN is unknown.
        """
        now, minutes = datetime.fromtimestamp(times_s[-1], UTC), np.arange(times_s[0], times_s[-1] + 1, 60)
        outdoor_c = reported.sample(minutes) if reported else np.full(len(minutes), np.nan)
        if isinstance(self.weather, TypicalYear | DatedSeries):
            covered = np.flatnonzero(np.isnan(self.weather.sample(minutes))).max(initial=-1) + 1
            if covered < len(minutes):
                outdoor_c[covered:] = self.outdoor_c(minutes[covered:], now)
        site = self if self.observed or not reported else replace(self, observed=reported)
        return np.interp(times_s, minutes, outdoor_c), np.interp(
            times_s, minutes, site.sun_w_m2(minutes, now)
        )

    def outdoor_c(self, times_s: Floats, known_at: datetime) -> Floats:
        """The best guess for consecutive minutes: what was observed, and the forecast beyond that."""
        origin, minutes = datetime.fromtimestamp(times_s[0], UTC), len(times_s)
        return forecast(
            self.weather,
            self.observed,
            known_at=known_at,
            origin=origin,
            minutes=minutes,
            trials=1,
            seed=(0,),
        ).expected_c

    def sun_w_m2(self, times_s: Floats, known_at: datetime) -> Floats:
        """Likewise."""
        return self.sun(
            known_at, datetime.fromtimestamp(times_s[0], UTC), len(times_s), 1, (0,)
        ).expected_w_m2

    def sun(
        self, known_at: datetime, origin: datetime, minutes: int, trials: int, seed: tuple[int, ...]
    ) -> SunForecast:
        """An exact temperature says nothing of the clouds, so the sun keeps its error."""
        weather = self.weather
        return forecast_sun(
            weather
            if isinstance(weather, TypicalYear | DatedSeries)
            else DatedSeries(np.empty(0), np.empty(0), ""),
            self.observed,
            known_at=known_at,
            origin=origin,
            minutes=minutes,
            trials=trials,
            seed=seed,
            place=self.place,
        )


@dataclass(frozen=True, eq=False)
class Outlook:
    """A fleet measured at `origin`, a whole minute, with a forecast for each site. `first_period` is the start
    of any period, and fixes the grid of baselines. `suns` is empty for a fleet that the sun does not reach."""

    devices: Devices
    origin: datetime
    first_period: datetime
    indoor_c: float
    forecasts: Sequence[Forecast]
    assumptions: Assumptions
    seed: tuple[int, ...]
    fixed_baselines_kw: Mapping[datetime, float] = field(default_factory=dict)
    suns: Sequence[SunForecast] = ()
    model_error: ModelError | None = None
    holding: Holding | None = None  # with it, the fixed baselines are the programme as it stands

    @property
    def minutes(self) -> int:
        return len(self.forecasts[0].expected_c)

    @property
    def held(self) -> Holding:
        if self.holding is None:
            raise ValueError("this fleet holds no programme")
        return self.holding

    @property
    def end(self) -> datetime:
        return self.origin + self.minutes * MINUTE

    @property
    def weather_source(self) -> str:
        """Of the first site."""
        return self.forecasts[0].source + (f". Sun: {self.suns[0].source}" if self.suns else "")

    @cached_property
    def baseline_kw(self) -> Floats:
        """By minute: each period's mean consumption on the forecast, unless a bid has fixed it."""
        period = (np.arange(self.minutes) - self.minute_of(self.first_period)) // PERIOD_MIN
        starts = [self.first_period + int(number) * PERIOD for number in np.unique(period)]
        means, period = (
            np.array([self.fixed_baselines_kw.get(start, np.nan) for start in starts]),
            period - period[0],
        )
        if np.isnan(means).any():
            expected_kw = expected_power_kw(
                self.devices, self.expected_surroundings(), self.assumptions, self.seed
            )
            means = np.where(
                np.isnan(means), (np.bincount(period, expected_kw) / np.bincount(period)).round(3), means
            )
        return np.asarray(means[period])

    @cached_property
    def unmodelled_kw(self) -> Floats:
        """By [trial, minute]: how much more the real fleet needs than its model. One row of zeros if unmeasured."""
        if self.model_error is None or not self.assumptions.uncertain_model:
            return np.zeros((1, self.minutes))
        shares = self.model_error.draw(
            local_hour(minutes_s(self.origin, self.minutes)),
            trials_and_failures(self.assumptions)[0],
            (*self.seed, int(self.origin.timestamp()) % 2**32, ERROR_STREAM),
        )
        return np.asarray(shares * self.devices.rated_power_kw.sum()).round(3)

    def minute_of(self, instant: datetime) -> int:
        return minutes_between(self.origin, instant)

    def expected_surroundings(self) -> Surroundings:
        outdoor_c, sun_w_m2 = [f.expected_c for f in self.forecasts], [sun.expected_w_m2 for sun in self.suns]
        return site_surroundings(self.origin, self.indoor_c, outdoor_c, sun_w_m2)

    def experiment(self, plays_kept: int = 1) -> Experiment:
        trials, _ = trials_and_failures(self.assumptions)
        outdoor_c, sun_w_m2 = [f.paths_c() for f in self.forecasts], [sun.paths_w_m2() for sun in self.suns]
        around = site_surroundings(self.origin, self.indoor_c, outdoor_c, sun_w_m2)
        return Experiment(
            self.devices, around, trials, self.assumptions, (*self.seed, TRIAL_STREAM), plays_kept
        )


def site_surroundings(
    origin: datetime, indoor_c: float, outdoor_c: Sequence[np.ndarray], sun_w_m2: Sequence[np.ndarray] = ()
) -> Surroundings:
    """Indoors and then each site, from the sites' weather by minute, or by [trial, minute]."""

    def table(indoors: float, sites: Sequence[np.ndarray]) -> np.ndarray:
        rows = np.full(
            (max(len(np.atleast_2d(site)) for site in sites), 1 + len(sites), minutes), indoors, np.float32
        )
        for number, site in enumerate(sites, start=1):
            rows[:, number] = site
        return rows

    minutes = outdoor_c[0].shape[-1]
    return surroundings_at(
        minutes_s(origin, minutes), table(indoor_c, outdoor_c), table(0, sun_w_m2) if sun_w_m2 else 0.0
    )


def expected_power_kw(
    devices: Devices, around: Surroundings, assumptions: Assumptions, seed: tuple[int, ...]
) -> Floats:
    """By minute, for devices left to their thermostats in the expected weather."""
    trials, _ = trials_and_failures(assumptions)
    return unmanaged_power_kw(Experiment(devices, around, trials, assumptions, (*seed, BASELINE_STREAM)))


def forecast_sites(
    sites: Sequence[SiteWeather],
    assumptions: Assumptions,
    fleet: Fleet,
    *,
    known_at: datetime,
    origin: datetime,
    end: datetime,
    seed: tuple[int, ...],
) -> list[Forecast]:
    """A forecast for each site from `origin` to `end`. The paper's preset takes its weather as it is given."""
    minutes, (trials, _) = minutes_between(origin, end), trials_and_failures(assumptions)
    available = fleet.devices["is_available"].to_numpy()
    check_memory(
        int(available.sum()), trials, minutes, len(sites), int((available & ~fleet.of_model("rc")).sum())
    )
    if not assumptions.uncertain_weather:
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


def forecast_suns(
    sites: Sequence[SiteWeather],
    assumptions: Assumptions,
    *,
    known_at: datetime,
    origin: datetime,
    end: datetime,
    seed: tuple[int, ...],
) -> list[SunForecast]:
    """Like `forecast_sites`."""
    minutes, (trials, _) = minutes_between(origin, end), trials_and_failures(assumptions)
    if not assumptions.uncertain_weather:
        return [SunForecast.exact(site.weather, origin, minutes, site.place) for site in sites]
    return [site.sun(known_at, origin, minutes, trials, (*seed, WEATHER_STREAM)) for site in sites]
