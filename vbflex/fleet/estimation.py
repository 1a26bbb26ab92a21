"""Estimates what no sensor sees from the last hours of readings."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from vbflex.engine.devices import STEP_H, Devices, Floats, Indices
from vbflex.engine.models import MODELS
from vbflex.engine.models.house import HOUSE, air_heat_kw, sun_kw
from vbflex.engine.models.tank import EARLIER_MIN, LONGEST_REST_MIN, LOWEST_OVER_MIN, TANK
from vbflex.fleet.habits import local_hour
from vbflex.fleet.log import Log
from vbflex.fleet.model import WATCHED, FleetModel
from vbflex.fleet.model_error import CLOSELY_WATCHED_MIN
from vbflex.fleet.snapshot import Fleet

RECENT_MIN = 360  # older readings no longer matter

_BLOCK_MIN = 5
_LEAST_WATCH_MIN = 45
_GAIN_MEMORY_MIN, _GAIN_MEMORY_READINGS = 20, 4  # whichever is longer
_USUAL_EXTRA = 0.01  # of a pump's heat
_STALE_MIN = 20

Estimates = dict[str, Floats]


def estimated(model: FleetModel, log: Log, sites: Sequence[tuple[Floats, Floats]]) -> Fleet:
    """The snapshot with its unseen states, from a log that ends at it. Each site has its temperature and sun."""
    outdoor_c, sun_w_m2 = np.array([np.full((2, len(log.duty)), np.nan), *sites]).transpose(1, 0, 2)
    found = estimate(model.devices, log, outdoor_c, sun_w_m2, np.array([len(log.duty) - 1]))
    if WATCHED in found:
        found[WATCHED][:, np.isnan(model.devices.state.temperature_c + model.devices.state.is_on)] = np.nan
    # Rounding hides the last bits, in which one machine's mathematics differs from another's.
    return model.knowing({name: values[0].round(4) for name, values in found.items()})


def estimate(devices: Devices, log: Log, outdoor_c: Floats, sun_w_m2: Floats, at: Indices) -> Estimates:
    """The unseen states by [row, device] at some of a log's rows, each from nothing later. NaN is unknown.

    The weather is by [ambient, row], and NaN where it is not known.
    """
    found: Estimates = {}
    for model, estimator in ((TANK, _tanks), (HOUSE, _houses)):
        if len(members := np.flatnonzero(devices.model == MODELS.index(model))):
            for name, values in estimator(
                devices.take(members), log.take(members), outdoor_c, sun_w_m2, at
            ).items():
                found.setdefault(name, np.full((len(at), len(devices)), np.nan))[:, members] = values
    return found


def _tanks(devices: Devices, log: Log, _outdoor_c: Floats, _sun_w_m2: Floats, at: Indices) -> Estimates:
    """No layers, but clues by which the model finds simulated tanks in a like state."""

    def before(minutes: int) -> Floats:
        rows = at - minutes // log.step_min
        return np.where((rows >= 0)[:, None], log.temperature_c[rows.clip(min=0)], np.nan)

    earlier_c = before(EARLIER_MIN)
    clues = {"earlier_c": earlier_c, WATCHED: np.where(np.isnan(earlier_c), np.nan, log.step_min)}
    if log.step_min <= CLOSELY_WATCHED_MIN:
        resting = log.is_on == 0
        rested_min, watched = log.minutes_since_switch()[at], ~np.isnan(before(LONGEST_REST_MIN))
        # A rest that began before the log did is only known to be long.
        ended = (
            log.is_on[
                (at[:, None] - 1 - rested_min // log.step_min).astype(int).clip(min=0),
                np.arange(len(devices)),
            ]
            == 1
        )
        clues["rested_min"] = np.where(ended | watched, rested_min * resting[at], np.nan)
        readings_c = [before(minutes) for minutes in range(log.step_min, LOWEST_OVER_MIN, log.step_min)]
        clues["lowest_c"] = np.fmin(np.min(readings_c, axis=0), before(0) + 0 * earlier_c)
    return clues


def _houses(devices: Devices, log: Log, outdoor_c: Floats, sun_w_m2: Floats, at: Indices) -> Estimates:
    """The mass follows the air. What the air then gains beyond the model's account is an extra gain, which lasts."""
    count, coupling = len(devices), devices.own["mass_coupling_kw_per_c"]
    stride, hour = max(_BLOCK_MIN // log.step_min, 1), local_hour(log.times_s + 30 * log.step_min)
    edges = np.union1d(np.arange(at.max(), max(at.min() - RECENT_MIN // log.step_min, 0) - 1, -stride), at)
    mass_c, watched_min, unseen_min = np.full(count, np.nan), np.zeros(count), np.zeros(count)
    surplus_kw, weight = np.zeros((2, count))
    found = {name: np.full((len(at), count), np.nan) for name in ("mass_c", "extra_gain_kw", WATCHED)}
    for first, end in pairwise(edges):
        minutes, readings_c = (
            (end - first) * log.step_min,
            log.temperature_c[first : end + 1].astype(np.float64),
        )
        air_c, duty = (readings_c[:-1] + readings_c[1:]).mean(axis=0) / 2, log.duty[first:end].mean(axis=0)
        outdoors, sun = (w[:, first : end + 1].mean(axis=1)[devices.ambient] for w in (outdoor_c, sun_w_m2))
        seen = ~np.isnan(air_c)
        unseen_min = np.where(seen, 0, unseen_min + minutes)
        watched_min = np.where(unseen_min > _STALE_MIN, 0, watched_min + minutes * seen)

        # A mass that is seen for the first time starts from the mean of what has been seen.
        heading_c = air_c + sun_kw(devices, "mass", sun) / coupling
        share = -np.expm1(-minutes * STEP_H * coupling / devices.own["mass_kwh_per_c"])
        share = np.maximum(share, minutes / watched_min.clip(min=minutes))
        mass_before_c = np.where(watched_min > minutes * seen, mass_c, heading_c)
        mass_c = np.where(seen, mass_before_c + share * (heading_c - mass_before_c), mass_c)

        gained_kw = devices.capacitance_kwh_per_c * (readings_c[-1] - readings_c[0]) / (minutes * STEP_H)
        expected_kw = air_heat_kw(
            devices, air_c, duty, outdoors, sun, np.full(count, hour[(first + end) // 2])
        )
        surprise_kw = gained_kw - expected_kw - coupling * ((mass_before_c + mass_c) / 2 - air_c)
        counts, kept = (
            ~np.isnan(surprise_kw),
            np.exp(-minutes / max(_GAIN_MEMORY_MIN, _GAIN_MEMORY_READINGS * log.step_min)),
        )
        surplus_kw = kept * surplus_kw + (1 - kept) * np.where(counts, surprise_kw, 0)
        weight = kept * weight + (1 - kept) * counts

        for place in np.flatnonzero(at == end):
            known = watched_min >= _LEAST_WATCH_MIN
            gain_known = known & (weight > 0.5)
            extra_kw = np.where(gain_known, surplus_kw, np.nan)
            found["mass_c"][place] = np.where(known, mass_c, np.nan)
            found["extra_gain_kw"][place] = extra_kw if log.step_min == 1 else _shared(devices, extra_kw)
            found[WATCHED][place] = np.where(gain_known, log.step_min, np.nan)
    return found


def _shared(devices: Devices, extra_kw: Floats) -> Floats:
    """A few readings say little of how long one pump ran. A site's mean is believed as far as it is sure."""
    size_kw, known = devices.rated_power_kw * devices.cop, ~np.isnan(extra_kw)
    share = np.where(known, extra_kw / size_kw, 0)
    count, total, squares = (np.bincount(devices.ambient, values) for values in (known, share, share**2))
    mean = total / count.clip(min=1)
    doubt = (squares / count.clip(min=1) - mean**2 + _USUAL_EXTRA**2) / count.clip(min=1)
    believed = mean * _USUAL_EXTRA**2 / (_USUAL_EXTRA**2 + doubt)
    return np.where(known, size_kw * believed[devices.ambient], np.nan)
