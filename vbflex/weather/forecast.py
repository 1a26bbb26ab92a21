"""The outdoor temperature to expect at a site, and one path that it might really take for each trial."""

from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from vbflex.weather.anomaly import default_anomaly, learned_anomaly
from vbflex.weather.series import HOUR_S, DatedSeries, Floats, TypicalYear, Weather, temperatures_c

_RECENT_H = 48  # an older observation says little about today
_HISTORY_H = 3 * 8760


@dataclass(frozen=True, eq=False)
class Forecast:
    """Temperatures by minute from an origin. Each trial's error is linear between the minutes in `knots_min`."""

    expected_c: Floats = field(repr=False)
    knots_min: Floats = field(repr=False)
    errors_c: Floats = field(repr=False)  # [trial, knot]; one row of zeros where the weather is exact
    source: str
    blind: bool = False  # it rests on a typical year, with no recent observation

    @classmethod
    def exact(cls, weather: Weather | float, origin: datetime, minutes: int) -> "Forecast":
        if isinstance(weather, TypicalYear | DatedSeries):
            expected, source = temperatures_c(weather, minutes_s(origin, minutes)), weather.source
        else:
            expected, source = np.full(minutes, float(weather)), f"a constant {weather:g} °C"
        return cls(expected, np.array([0.0, minutes]), np.zeros((1, 2)), f"{source}, taken as exact")

    def errors_at(self, minutes: NDArray[np.int64]) -> NDArray[np.float32]:
        """[trial, minute]"""
        return between_knots(self.errors_c, self.knots_min, minutes)

    def paths_c(self) -> NDArray[np.float32]:
        """[trial, minute]"""
        return self.expected_c.astype(np.float32) + self.errors_at(np.arange(len(self.expected_c)))

    def range_c(self, minute: int) -> tuple[float, float]:
        """The coldest and the warmest trial at one minute."""
        trials_c = self.expected_c[minute] + self.errors_at(np.array([minute]))
        return float(trials_c.min()), float(trials_c.max())


def forecast(
    weather: Weather | float,
    observed: DatedSeries | None,
    *,
    known_at: datetime,
    origin: datetime,
    minutes: int,
    trials: int,
    seed: tuple[int, ...],
) -> Forecast:
    """The best forecast from `weather` and what had been observed by `known_at`. A number is exact.

    Sites that share a seed draw their errors together, as neighbouring weather does.
    """
    if not isinstance(weather, TypicalYear | DatedSeries):
        return Forecast.exact(weather, origin, minutes)
    reference = weather.smoothed if isinstance(weather, TypicalYear) else weather
    dated, times_s, rng = (
        isinstance(weather, DatedSeries),
        minutes_s(origin, minutes),
        np.random.default_rng(seed),
    )
    past = observed.until(known_at) if observed is not None else None
    seen_s = past.epoch_s[-1] if past is not None and len(past.epoch_s) else -np.inf
    anchor_s = seen_s if seen_s >= times_s[0] - _RECENT_H * HOUR_S else times_s[0]
    hours = max(1, int(np.ceil((times_s[-1] - anchor_s) / HOUR_S)))

    history_s = anchor_s + HOUR_S * np.arange(-_HISTORY_H * (past is not None), 1.0)
    history_c = (
        past.sample(history_s) - reference.sample(history_s) if past is not None else np.array([np.nan])
    )
    last_c = None if np.isnan(history_c[-1]) else float(history_c[-1])
    # The past hours of a dated forecast were written with hindsight, so they cannot teach its error.
    anomaly = None if dated else learned_anomaly(history_c, hours, trials, rng)
    anomaly = anomaly or default_anomaly(last_c, dated, hours, trials, rng)

    knots_s = anchor_s + HOUR_S * np.arange(hours + 1.0)
    expected_c = temperatures_c(reference, times_s) + np.interp(times_s, knots_s, anomaly.expected_c)
    if past is not None:
        measured_c = past.sample(times_s)
        expected_c = np.where(np.isnan(measured_c), expected_c, measured_c)
    correction = (
        f"corrected by {past.source}"
        if past is not None and last_c is not None
        else "with no recent observation"
    )
    margin = f"errors learned from {anomaly.history_days} days" if anomaly.history_days else "default errors"
    # Rounding hides the last bits, in which one machine's linear algebra differs from another's.
    return Forecast(
        expected_c.round(3),
        (knots_s - times_s[0]) / 60,
        anomaly.errors_c.round(2),
        f"{weather.source}, {correction}; {margin}",
        blind=not dated and last_c is None,
    )


def minutes_s(origin: datetime, minutes: int) -> Floats:
    return origin.timestamp() + 60.0 * np.arange(minutes)


def between_knots(errors: Floats, knots_min: Floats, minutes: NDArray[np.int64]) -> NDArray[np.float32]:
    """[trial, minute] from errors by [trial, knot], along straight lines."""
    place = np.interp(minutes, knots_min, np.arange(len(knots_min)))
    before = place.astype(np.int64).clip(max=len(knots_min) - 2)
    single, share = errors.astype(np.float32), (place - before).astype(np.float32)
    return np.asarray(single[:, before] * (1 - share) + single[:, before + 1] * share)
