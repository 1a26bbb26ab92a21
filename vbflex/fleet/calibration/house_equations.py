"""The least-squares problem of one house.

For a given time constant of the mass, the mass is a filtered copy of the air and of the sun, and the change of the
air's temperature is linear in everything else. So one set of normal equations serves every time constant tried.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from vbflex.engine.devices import Flags, Floats, Indices
from vbflex.engine.models.house import low_sun_w_m2
from vbflex.engine.surroundings import HOURS, PROFILE_HOURS, profile_weights
from vbflex.fleet.calibration.reasons import Reason, UnfitError
from vbflex.fleet.habits import local_hour
from vbflex.fleet.log import EVERY_MINUTE_MIN, Log
from vbflex.fleet.readings import Readings
from vbflex.weather.series import sample_readings

MASS_TIME_CONSTANTS_MIN = (16, 24, 36, 54, 80, 120, 180, 300)
# The unknowns, in °C a minute for each unit of their cause. The sun is in kW/m².
ENVELOPE, PUMP, PUMP_SLOPE, TIMING, SUN_AIR, LOW_SUN_AIR, GAINS = range(7)
WEEKEND_GAINS = GAINS + HOURS  # beyond those of a working day
MASS, SUN_MASS, LOW_SUN_MASS = range(GAINS + PROFILE_HOURS, GAINS + PROFILE_HOURS + 3)
UNKNOWNS = LOW_SUN_MASS + 1
WEATHER_GAP_MIN = 200

_FOLDS = 3
_WINDOW_MIN = 3  # long enough that a sensor's rounding matters little
_SETTLING_MIN = 90  # after a gap, for the mass
_FEWEST_MINUTES = 720
_LEAST_NOISE = 0.005
# How many days of telemetry it takes to outweigh the belief that an unknown is zero. On clear days the sun cannot be
# told from the household's habits, and these decide.
_FLAT_GAINS_DAYS, _WEEKEND_DAYS = 0.05, 2.0
_SUN_DAYS, _SUN_SPREAD_KW_M2, _PUMP_SLOPE_DAYS = 0.5, 0.02, 0.2


@dataclass(frozen=True, eq=False)
class Prior:
    """What the fleet's other houses say of the unknowns."""

    mean: Floats
    spread: Floats
    mass: int


@dataclass(frozen=True, eq=False)
class Solution:
    unknowns: Floats
    mass: int  # in `MASS_TIME_CONSTANTS_MIN`
    noise_c_per_sqrt_min: float
    quality: float  # the share of the held-out changes that it explains
    gain_over_one_node: float  # the share of the one-node model's held-out error that it removes


@dataclass(frozen=True, eq=False)
class Equations:
    """`products` is by [fold, column, column]. Its columns are the unknowns before `MASS`, then three for each
    time constant, and last the change of temperature."""

    products: Floats
    windows: int
    window_min: float
    resolution_c: float

    @classmethod
    def of(cls, readings: Readings, log: Log, rated_outdoor_c: float) -> "Equations":
        """`log` has this one house, by the minute."""
        grid, air_c, duty = (
            log.times_s / 60,
            log.temperature_c[:, 0].astype(float),
            log.duty[:-1, 0].astype(float),
        )
        outdoor_c, sun_w_m2 = (
            weather_by_minute(readings.minute, v, grid[:-1]) for v in (readings.ambient_c, readings.ghi_w_m2)
        )
        middle_c = (air_c[1:] + air_c[:-1]) / 2
        known = ~np.isnan(middle_c + duty + outdoor_c + sun_w_m2)
        first, end = _windows(readings, log, known)
        if (end - first).sum() < _FEWEST_MINUTES / (1 if readings.spacing_min <= EVERY_MINUTE_MIN else 3):
            raise UnfitError(Reason.NO_AMBIENT if np.isnan(outdoor_c).all() else Reason.TOO_LITTLE)

        suns = np.array([sun_w_m2, low_sun_w_m2(sun_w_m2)]) / 1000
        inputs = np.array([np.interp(grid[:-1], grid[:-1][known], row[known]) for row in (middle_c, *suns)])
        columns = [
            outdoor_c - middle_c,
            duty,
            duty * (outdoor_c - rated_outdoor_c),
            np.zeros_like(duty),
            *suns,
        ]
        for lag_min in MASS_TIME_CONSTANTS_MIN:
            start = inputs[:, :_SETTLING_MIN].mean(axis=1, keepdims=True)
            air, *sunned = lfilter([0, 1 / lag_min], [1, 1 / lag_min - 1], inputs - start) + start
            columns += [air - middle_c, *sunned]
        totals = np.cumsum(np.pad(np.where(known, columns, 0), ((0, 0), (1, 0))), axis=1)
        sums, minutes = (totals[:, end] - totals[:, first]).T, end - first
        # Whether a reading shows the step before it or the step after differs from logger to logger.
        running = np.interp(grid, grid[:-1][known], duty[known])
        sums[:, TIMING] = running[end] - running[first]

        before, after, share = profile_weights(local_hour(30.0 * (grid[first] + grid[end] - 1)))
        gains, each = np.zeros((len(first), PROFILE_HOURS)), np.arange(len(first))
        gains[each, before], gains[each, after] = minutes * (1 - share), minutes * share
        gains[:, :HOURS] += gains[:, HOURS:]
        rows = np.column_stack([sums[:, :GAINS], gains, sums[:, GAINS:], air_c[end] - air_c[first]])
        return cls(
            np.array([part.T @ part for part in np.array_split(rows, _FOLDS)]),
            len(rows),
            float(minutes.mean()),
            readings.resolution_c,
        )

    def solve(self, prior: Prior | None = None) -> Solution:
        whole = self.products.sum(axis=0)
        penalty, pulled_to = self._penalty(), np.zeros(UNKNOWNS)

        def solved(products: Floats, columns: Indices) -> Floats:
            own = np.where(columns < MASS, columns, MASS + (columns - MASS) % 3)
            matrix = products[np.ix_(columns, columns)] + penalty[np.ix_(own, own)]
            return np.linalg.solve(matrix, products[columns, -1] + pulled_to[own])

        def misfit(products: Floats, columns: Indices, unknowns: Floats) -> float:
            weights, used = np.append(unknowns, -1), np.append(columns, -1)
            return max(float(weights @ products[np.ix_(used, used)] @ weights), 0.0)

        def held_out(columns: Indices) -> float:
            return sum(misfit(fold, columns, solved(whole - fold, columns)) for fold in self.products)

        choices = [np.r_[:MASS, MASS + 3 * k : UNKNOWNS + 3 * k] for k in range(len(MASS_TIME_CONSTANTS_MIN))]
        misfits = [misfit(whole, columns, solved(whole, columns)) for columns in choices]
        mass, one_node = int(np.argmin(misfits)), held_out(np.array([ENVELOPE, PUMP, TIMING]))
        variance = misfits[mass] / self.windows
        if prior:  # errors last for hours, so the windows count for far less than their number
            mass, weight = prior.mass, 30 * variance / prior.spread**2
            penalty, pulled_to = penalty + np.diag(weight), weight * prior.mean
        error = held_out(choices[mass])
        return Solution(
            solved(whole, choices[mass]),
            mass,
            max(float(np.sqrt(max(variance - self.resolution_c**2 / 6, 0) / self.window_min)), _LEAST_NOISE),
            max(0.0, 1 - error / max(whole[-1, -1], 1e-12)),
            1 - (error + 1e-12) / (one_node + 1e-12),
        )

    def _penalty(self) -> Floats:
        day, sun = 1440 * self.window_min, _SUN_DAYS * _SUN_SPREAD_KW_M2**2
        penalty: Floats = block_diag(
            np.diag([0, 0, _PUMP_SLOPE_DAYS, 1e-4, sun, sun]),
            _FLAT_GAINS_DAYS / HOURS * (np.eye(HOURS) - 1 / HOURS),
            _WEEKEND_DAYS / HOURS * np.eye(HOURS),
            np.diag([0, sun, sun]),
        )
        return day * (penalty + 1e-9 * np.eye(UNKNOWNS))


def weather_by_minute(minute: Floats, values: Floats, grid: Floats) -> Floats:
    known = ~np.isnan(values)
    return sample_readings(minute[known], values[known], grid, WEATHER_GAP_MIN)


def _windows(readings: Readings, log: Log, known: Flags) -> tuple[Indices, Indices]:
    """The first and the end minute of each stretch that makes an equation."""
    if readings.spacing_min <= EVERY_MINUTE_MIN:
        edges = np.arange(0, len(known) + 1, _WINDOW_MIN)
    else:
        edges = np.unique(np.round(readings.minute - log.first_min).clip(0, len(known)).astype(np.int64))
    first, end = edges[:-1], edges[1:]
    gaps = np.concatenate([[0], np.cumsum(~known)])
    usable = (first >= _SETTLING_MIN) & (gaps[end] == gaps[(first - _SETTLING_MIN).clip(min=0)])
    return first[usable], end[usable]
