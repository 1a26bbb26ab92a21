"""Fitting the `rc` model to one device."""

import numpy as np

from vbflex.engine.assumptions import PRESETS
from vbflex.fleet.calibration.crossing import overshoot_c
from vbflex.fleet.calibration.dynamics import Rates, balance_weights, fit_dynamics
from vbflex.fleet.calibration.fit import DeviceFit, Parameters, plausible
from vbflex.fleet.calibration.reasons import Reason, UnfitError
from vbflex.fleet.calibration.steps import Steps, Trace
from vbflex.fleet.calibration.thermostat import fit_thermostat
from vbflex.fleet.kinds import typical_parameters
from vbflex.fleet.readings import Readings

PARTIAL_ERROR = 0.1  # the gain follows from the consumption, which a partial fit still knows
LEAST_QUALITY, MOST_ERROR = 0.3, 0.5

_ONE_MODE_SHARE = 0.8
# With fewer, whole runs begin to fall between readings. A tank's runs vary least.
_FEWEST_READINGS_PER_RUN = {"fridge": 1.6, "water_heater": 1.1, "heat_pump": 1.6}
_BEYOND_ALIASING_READINGS = 4
_FEWEST_COARSE_SWITCHES = 20
_CAUTIOUS_SPEED = 1.1  # a faster device stores less, so it promises less in both directions
_WIDEST_COARSE_BAND = 3  # times the expected one
_FEWEST_LEVELS_IN_BAND = 4
_FINE_STEP_C = 0.24
_TURN_ERROR = 6**-0.5  # of a step: the standard deviation of two roundings


def fit_one_node(readings: Readings, kind: str, mode: str | None, given: Parameters) -> DeviceFit:
    """`mode` and `given` are what the fleet file states. P and η are taken as known, and R and C follow."""
    try:
        return _fit(readings, kind, mode, given)
    except UnfitError as error:
        return DeviceFit(reason=error.reason, quality=error.quality)


def _fit(readings: Readings, kind: str, mode: str | None, given: Parameters) -> DeviceFit:
    typical = {way: values for (of, way), values in typical_parameters().items() if of == kind}
    rated_kw = given.get("rated_power_kw", next(iter(typical.values()))["rated_power_kw"])
    trace = Trace.of(readings, kind == "heat_pump", rated_kw)
    mode = _mode(trace, [mode] if mode else list(typical))
    measured = {} if np.isnan(trace.running_kw) else {"rated_power_kw": trace.running_kw}
    prior = {**typical[mode], **measured, **given}
    sign, heat_kw = 1.0 if mode == "cool" else -1.0, prior["rated_power_kw"] * prior["cop"]
    steps = Steps.of(trace, sign)

    def cells(rates: Rates, stop_c: float, start_c: float, **others: float) -> Parameters:
        capacitance = heat_kw / 60 / rates.pull_c_per_min
        found = {
            "resistance_c_per_kw": 1 / (60 * rates.leak_per_min * capacitance),
            "capacitance_kwh_per_c": capacitance,
            "rated_power_kw": prior["rated_power_kw"],
            "cop": prior["cop"],
            "setpoint_c": sign * (start_c + stop_c) / 2,
            "half_band_c": (start_c - stop_c) / 2,
        }
        return plausible(kind, found | {name: value for name, value in others.items() if not np.isnan(value)})

    expected_pull = heat_kw / 60 / prior["capacitance_kwh_per_c"]
    readings_expected = 2 * prior["half_band_c"] / expected_pull / steps.usual_min
    # Readings further apart than a run can make a fast cycle look like a slow one.
    needed = _BEYOND_ALIASING_READINGS if readings_expected < 1 else _FEWEST_READINGS_PER_RUN[kind]
    if steps.readings_per_run < needed:
        if readings_expected > _BEYOND_ALIASING_READINGS or steps.switched.sum() < _FEWEST_COARSE_SWITCHES:
            raise UnfitError(Reason.SPARSE_READINGS)
        outline = cells(*_outline(steps, expected_pull), parameter_error=PARTIAL_ERROR)
        if outline["half_band_c"] > _WIDEST_COARSE_BAND * prior["half_band_c"]:
            raise UnfitError(Reason.NO_BAND)
        return DeviceFit(outline, mode, Reason.SPARSE_READINGS, running_kw=trace.running_kw)

    dynamics = fit_dynamics(steps, has_draws=kind == "water_heater")
    if dynamics.quality < LEAST_QUALITY or dynamics.error > MOST_ERROR:
        raise UnfitError(Reason.POOR_FIT, dynamics.quality)
    stop_c, start_c, dwell_min = fit_thermostat(steps, dynamics)
    # Between reports on change, or by a coarse sensor, where each run turned is known only to within a step.
    step_c = steps.resolution_c if steps.resolution_c > _FINE_STEP_C else readings.report_step_c
    unsure = float(np.hypot(dynamics.error, _TURN_ERROR * step_c / (start_c - stop_c)))
    if unsure > MOST_ERROR:
        raise UnfitError(Reason.COARSE_SENSOR, dynamics.quality)
    if start_c - stop_c < _FEWEST_LEVELS_IN_BAND * steps.resolution_c:
        reason, details = Reason.COARSE_SENSOR, {"parameter_error": max(unsure, PARTIAL_ERROR)}
    else:
        # What was filled in between wide reports is too smooth to show the noise.
        noise = np.nan if readings.report_step_c > _FINE_STEP_C else dynamics.noise.c_per_sqrt_min
        reason = None
        details = {
            "parameter_error": unsure,
            "noise_c_per_sqrt_min": noise,
            "min_dwell_min": dwell_min,
        }
    parameters = cells(dynamics.rates, stop_c, start_c, **details)
    return DeviceFit(parameters, mode, reason, dynamics.quality, trace.running_kw)


def _mode(trace: Trace, possible: list[str]) -> str:
    """A device works against its ambient, which shows its mode however seldom it is read."""
    if not trace.duty.any():
        raise UnfitError(Reason.NO_CYCLES)
    cooling = float(np.average(trace.ambient_c > trace.temperature_c, weights=trace.duty))
    shares = {"cool": cooling, "heat": 1 - cooling}
    mode = max(possible, key=shares.__getitem__)
    if shares[mode] < _ONE_MODE_SHARE:
        raise UnfitError(Reason.MIXED_MODES if len(possible) > 1 else Reason.WRONG_SIDE)
    return mode


def _outline(steps: Steps, expected_pull: float) -> tuple[Rates, float, float]:
    """The rates and the band of a device that cycles faster than it is read.

    Its readings are still a fair sample of its duty and of its temperature, which is uniform over the swing.
    They miss switches, so they give only a least speed.
    """
    weights = balance_weights(steps).clip(min=0) * steps.minutes
    duty_per_c = float(weights @ steps.duty / max(weights @ steps.drive_c, 1e-9))
    duty = (duty_per_c * steps.drive_c).clip(0, 1)
    near_switch = np.convolve(steps.switched, np.ones(2 * _BEYOND_ALIASING_READINGS + 1, bool), "same")
    cycling = near_switch & (duty > duty.mean() / 2)
    if not cycling.any():
        raise UnfitError(Reason.SPARSE_READINGS)
    low_c, high_c = np.quantile(steps.need_c[cycling], [0.1, 0.9])
    middle_c, swing_c = (low_c + high_c) / 2, (high_c - low_c) / 0.8
    travel_min = float((duty * (1 - duty) * steps.minutes) @ steps.whole)
    pull = max(_CAUTIOUS_SPEED * expected_pull, swing_c * steps.switched.sum() / 2 / max(travel_min, 1))
    typical_duty = float(duty[cycling].mean())
    slopes = pull * np.array([1 - typical_duty, typical_duty])
    past_stop_c, past_start_c = overshoot_c(slopes, PRESETS["field"].noise_c_per_sqrt_min)
    return (
        Rates(duty_per_c * pull, pull),
        float(middle_c - swing_c / 2 + past_stop_c),
        float(middle_c + swing_c / 2 - past_start_c),
    )
