"""Fitting the `house` model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vbflex.engine.devices import STEP_H, Flags, Floats
from vbflex.engine.surroundings import HOURS
from vbflex.fleet.calibration import house_equations as eq
from vbflex.fleet.calibration.disturbances import MAD_TO_SD
from vbflex.fleet.calibration.fit import DeviceFit, Subject, plausible
from vbflex.fleet.calibration.meter import Rating
from vbflex.fleet.calibration.reasons import Reason, UnfitError
from vbflex.fleet.kinds import model_defaults
from vbflex.fleet.lists import list_cell
from vbflex.fleet.log import EVERY_MINUTE_MIN, LONGEST_LOG_MIN, Log, running_share
from vbflex.fleet.readings import Readings

_LEAST_QUALITY = 0.3
_LEAST_GAIN = 0.15  # over the one-node model; below it, the simpler model is as good
_FEWEST_SWITCHES, _SWITCHES_TO_STAND_ALONE, _MINUTES_TO_STAND_ALONE = 3, 60, 2 * 1440
_FEWEST_LENDERS = 5
_FEWEST_READINGS_PER_RUN = 1.3
_LARGEST_GAINS = 0.5  # of the pump's heat
_SHORTEST_FREE_RUN_MIN = 3


@dataclass(frozen=True, eq=False)
class _House:
    subject: Subject
    rating: Rating
    metered: bool
    equations: eq.Equations
    switches: int


def fit_houses(
    subjects: Sequence[Subject], ratings: Sequence[Rating | None], advance: Callable[[], None]
) -> list[DeviceFit | None]:
    """None where the one-node model should be tried instead. A house that says too little borrows from the rest."""
    fits: list[DeviceFit | None] = [None] * len(subjects)
    lenders, borrowers = dict[str | None, list[eq.Solution]](), dict[int, _House]()
    for place, (subject, rating) in enumerate(zip(subjects, ratings, strict=True)):
        advance()
        try:
            house = _house(subject, rating)
        except UnfitError:
            continue
        solution = house.equations.solve()
        fit = fits[place] = _fit(house, solution, borrowed=False)
        minutes = house.equations.windows * house.equations.window_min
        if (
            fit
            and fit.parameters
            and house.switches >= _SWITCHES_TO_STAND_ALONE
            and minutes >= _MINUTES_TO_STAND_ALONE
        ):
            lenders.setdefault(fit.mode, []).append(solution)
        elif fit or house.switches < _SWITCHES_TO_STAND_ALONE:
            borrowers[place] = house
    for place, house in borrowers.items():
        like = lenders.get(house.subject.mode or _mode(house.equations.solve().unknowns), [])
        if len(like) >= _FEWEST_LENDERS:
            unknowns = np.array([solution.unknowns for solution in like])
            mass = int(np.median([solution.mass for solution in like]))
            prior = eq.Prior(unknowns.mean(axis=0), unknowns.std(axis=0) + 1e-6, mass)
            fits[place] = _fit(house, house.equations.solve(prior), borrowed=True)
    return fits


def _house(subject: Subject, rating: Rating | None) -> _House:
    readings, usual = subject.readings, model_defaults("house", subject.mode or "heat")
    power_kw = rating.power_kw if rating else subject.given.get("rated_power_kw", usual["rated_power_kw"])
    running = running_share(readings, power_kw)
    switches = int(np.count_nonzero(np.diff(running[~np.isnan(running)] > 0.5)))
    rarer = min(np.count_nonzero(running > 0.5), np.count_nonzero(running <= 0.5))
    if switches < _FEWEST_SWITCHES or np.isnan(readings.ambient_c[running > 0]).all():
        raise UnfitError(Reason.NO_CYCLES)
    if 2 * rarer / switches < _FEWEST_READINGS_PER_RUN:
        raise UnfitError(Reason.SPARSE_READINGS)
    known = rating or Rating(power_kw, float(np.nanmean(readings.ambient_c[running > 0])), np.nan)
    first_min = np.ceil(max(readings.minute[0], readings.minute[-1] - LONGEST_LOG_MIN))
    log = Log.of(
        [readings], np.array([power_kw]), first_min, 1, max(int(readings.minute[-1] - first_min), 1) + 1
    )
    return _House(
        subject, known, rating is not None, eq.Equations.of(readings, log, known.outdoor_c), switches
    )


def _mode(unknowns: Floats) -> str:
    return "cool" if unknowns[eq.PUMP] < 0 else "heat"


def _fit(house: _House, solution: eq.Solution, borrowed: bool) -> DeviceFit | None:
    found, rating, given = solution.unknowns, house.rating, house.subject.given
    mode, pull = _mode(found), abs(found[eq.PUMP])
    gains = np.tile(found[eq.GAINS : eq.WEEKEND_GAINS], 2)
    gains[HOURS:] += found[eq.WEEKEND_GAINS : eq.MASS]
    if solution.gain_over_one_node < _LEAST_GAIN or abs(gains.mean()) > _LARGEST_GAINS * pull:
        return None
    if house.subject.mode not in (None, mode) or min(found[eq.ENVELOPE], found[eq.MASS]) <= 0:
        return DeviceFit(reason=Reason.WRONG_WAY, quality=solution.quality)
    if solution.quality < _LEAST_QUALITY:
        return DeviceFit(reason=Reason.POOR_FIT, quality=solution.quality)

    usual = model_defaults("house", mode)
    cop = given.get("cop", usual["cop"])
    to_kw = rating.power_kw * cop / pull  # from °C a minute
    try:
        stop_c, start_c = _thermostat(house.subject.readings, rating.power_kw, 1 if mode == "cool" else -1)
        parameters = {
            "resistance_c_per_kw": 1 / (to_kw * found[eq.ENVELOPE]),
            "capacitance_kwh_per_c": to_kw * STEP_H,
            "rated_power_kw": rating.power_kw,
            "cop": cop,
            "setpoint_c": (start_c + stop_c) / 2,
            "half_band_c": abs(start_c - stop_c) / 2,
            "noise_c_per_sqrt_min": solution.noise_c_per_sqrt_min,
            "parameter_error": 0.0,  # the fleet's error is measured instead
            "mass_kwh_per_c": to_kw * found[eq.MASS] * eq.MASS_TIME_CONSTANTS_MIN[solution.mass] * STEP_H,
            "mass_coupling_kw_per_c": to_kw * found[eq.MASS],
            "sun_air_m2": to_kw * found[eq.SUN_AIR],
            "sun_mass_m2": to_kw * found[eq.SUN_MASS],
            "low_sun_air_m2": to_kw * found[eq.LOW_SUN_AIR],
            "low_sun_mass_m2": to_kw * found[eq.LOW_SUN_MASS],
            "rated_outdoor_c": rating.outdoor_c,
            "power_slope_per_c": rating.slope_per_c if house.metered else usual["power_slope_per_c"],
            "heat_slope_per_c": found[eq.PUMP_SLOPE] / found[eq.PUMP],
        }
        return DeviceFit(
            plausible("heat_pump", parameters),
            mode,
            quality=solution.quality,
            running_kw=rating.power_kw if house.metered else np.nan,
            model="house",
            lists={"gains_kw": list_cell(to_kw * gains, 2)},
            borrowed=borrowed,
        )
    except UnfitError as error:
        return DeviceFit(reason=error.reason, quality=solution.quality)


def _thermostat(readings: Readings, rated_kw: float, sign: int) -> tuple[float, float]:
    """The temperatures at which the pump stops and starts."""
    running = running_share(readings, rated_kw)
    read = ~np.isnan(running + readings.temperature_c)
    minute, need_c, on = readings.minute[read], sign * readings.temperature_c[read], running[read] > 0.5
    at = np.flatnonzero(np.diff(on)) + 1
    # A run that the compressor's timer ended says nothing of the thermostat.
    free = np.diff(minute[at], prepend=-np.inf) > _SHORTEST_FREE_RUN_MIN + 0.5
    at = at[free & (at > 1) & (minute[at] - minute[at - 1] < 2 * readings.spacing_min)]

    def edge(chosen: Flags, way: int) -> tuple[float, float]:
        if not len(ends := at[chosen]):
            raise UnfitError(Reason.NO_BAND)
        if (
            readings.spacing_min <= EVERY_MINUTE_MIN
        ):  # the threshold lies between the readings around a switch
            found = (need_c[ends - 1] + need_c[ends]) / 2
            middle = np.median(found)
        else:  # the readings nearest to a switch come up to it
            found = need_c[ends - 1]
            middle = way * np.quantile(way * found, 0.95)
        spread = MAD_TO_SD * float(np.median(np.abs(found - np.median(found))))
        near = found[np.abs(found - middle) <= 3 * spread + 0.15]
        return (
            (float(near.mean()), spread)
            if readings.spacing_min <= EVERY_MINUTE_MIN
            else (float(middle), spread / 2)
        )

    (stop_c, stop_spread), (start_c, start_spread) = edge(~on[at], -1), edge(on[at], 1)
    if not start_c - stop_c > 2 * max(stop_spread, start_spread):
        raise UnfitError(Reason.NO_BAND)
    return sign * stop_c, sign * start_c
