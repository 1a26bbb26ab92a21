"""Measures how wrong the fitted fleet is on days that its fit has not seen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vbflex.engine.assumptions import PRESETS
from vbflex.engine.devices import Floats, Indices
from vbflex.engine.layout import INDOORS
from vbflex.engine.surroundings import HOURS
from vbflex.fleet.calibration.choice import fit_devices
from vbflex.fleet.calibration.fit import DeviceFit, Subject, fitted_fleet
from vbflex.fleet.calibration.replay import Cases, Past
from vbflex.fleet.calibration.steps import ASSUMED_INDOOR_C
from vbflex.fleet.habits import local_hour
from vbflex.fleet.log import Log, whole_log
from vbflex.fleet.model import model_fleet, site_numbers
from vbflex.fleet.model_error import BLOCKS, ERROR_SHAPE, WATCHED_MIN
from vbflex.fleet.snapshot import Fleet
from vbflex.fleet.telemetry import Telemetry
from vbflex.times import PERIOD_MIN
from vbflex.weather.series import DAY_S

FEWEST_DAYS, ENOUGH_DAYS = 2.5, 14  # a fortnight has two weekends

_FOLDS = 3
_MOST_DEVICES, _MOST_SNAPSHOTS = 500, 120  # of one kind; in one fold
_FEWEST_CASES = 24
_WRONG_SHARE, _WRONG_TIMES_CHANCE = 0.06, 3
_UNTESTED_ROOM = 0.03  # no telemetry shows the fleet driven to its limits
_WORST_TRIAL_SD = 2  # a bid is sized on trials at least this far out
_WATCH_MIN = 180
_SOON, _LATER, _DAY_AHEAD = range(15, 61, PERIOD_MIN), range(75, 121, PERIOD_MIN), range(360, 720, PERIOD_MIN)
_TOLERABLE_SHARE = 0.15  # of the error's variance, that may be due to too few days
_MOST_DAYS_ASKED = 42


@dataclass(frozen=True, eq=False)
class Validation:
    """Of one kind and model of device. `error` is by [(consumption, lower, upper limit), *`ERROR_SHAPE`],
    as a share of the rated power. `soon` has the held-out quarter-hours up to an hour ahead."""

    error: Floats
    soon: Cases
    days: float
    more_days: int

    @property
    def is_wrong(self) -> bool:
        """Whether the consumption is further off than luck or any margin can answer for."""
        squared, chance = (
            np.mean((self.soon.measured - self.soon.predicted)[:, 0] ** 2),
            self.soon.chance[:, 0].mean(),
        )
        return bool(squared > _WRONG_TIMES_CHANCE * chance and squared - chance > _WRONG_SHARE**2)

    @property
    def baseline_error(self) -> float | None:
        """The mean absolute error of the consumption, as a share of it. It includes the devices' own luck."""
        measured, predicted = self.soon.measured[:, 0], self.soon.predicted[:, 0]
        return float(np.abs(predicted - measured).sum() / measured.sum()) if measured.any() else None


def validate(fleet: Fleet, subjects: Sequence[Subject], fits: Sequence[DeviceFit]) -> Validation | None:
    """For fitted devices of one kind and model. None if their telemetry is too short."""
    chosen = np.unique(np.arange(_MOST_DEVICES) * len(fits) // _MOST_DEVICES)
    fleet = Fleet.of(fleet.devices.iloc[chosen].assign(is_available=True))
    subjects, fits = [subjects[k] for k in chosen], [fits[k] for k in chosen]
    rated_kw = np.array([fit.parameters["rated_power_kw"] for fit in fits])
    log = whole_log([subject.readings for subject in subjects], rated_kw)
    seen = np.flatnonzero((~np.isnan(log.temperature_c)).mean(axis=1) >= 0.5)
    if (days := len(seen) * log.step_min / 1440) < FEWEST_DAYS:
        return None
    sites = [str(site) for site in fleet.devices["site"].dropna().unique()]
    weather = _weather(fleet, subjects, sites, log)

    def past(some: Sequence[DeviceFit]) -> Past | None:
        fitted = fitted_fleet(fleet, some)
        usable = fitted.devices.assign(is_available=[bool(fit.parameters) for fit in some])
        model = model_fleet(replace(fitted, devices=usable), PRESETS["field"], False, sites)
        return (
            Past(model.devices, log.take(model.rows), *weather) if 2 * len(model.rows) > len(some) else None
        )

    rows: list[list[Cases]] = [[] for _ in range(ERROR_SHAPE[0])]
    known, familiar = past(fits), []
    for fold in np.array_split(seen, _FOLDS):
        first_min, last_min = log.times_s[fold[[0, -1]]] / 60
        without = [
            replace(
                s, readings=s.readings.take((s.readings.minute < first_min) | (s.readings.minute > last_min))
            )
            for s in subjects
        ]
        left = [k for k, subject in enumerate(without) if len(subject.readings.minute)]
        refits = dict(
            zip(left, fit_devices([without[k] for k in left], like=[fits[k] for k in left]), strict=True)
        )
        held_out, snapshots = (
            past([refits.get(k, DeviceFit()) for k in range(len(fits))]),
            _snapshots(log, fold),
        )
        if not (held_out and known and len(snapshots)):
            continue
        near = held_out.replay(snapshots, range(_SOON.start, _LATER.stop, PERIOD_MIN), log.step_min)
        found = [
            near.at_leads(_SOON[0], _SOON[-1]),
            near.at_leads(_LATER[0], _LATER[-1]),
            held_out.replay(snapshots[::5], _DAY_AHEAD, log.step_min),
            held_out.replay(snapshots, _SOON, WATCHED_MIN),
            held_out.replay(snapshots, _SOON, None),
        ]
        for row, cases in zip(rows, found, strict=True):
            row.append(cases)
        familiar.append(known.replay(snapshots, _SOON, log.step_min))
    if (
        not familiar
        or min(len((by_row := [Cases.joined(row) for row in rows])[k].start_s) for k in range(len(rows)))
        < _FEWEST_CASES
    ):
        return None
    untested = 0.0 if fits[0].model == "rc" else _UNTESTED_ROOM  # an `rc` fit has its `parameter_error`
    error = np.stack([_common_error(cases, untested) for cases in by_row], axis=1)
    return Validation(error, by_row[0], days, _more_days(by_row[0], Cases.joined(familiar), days))


def _snapshots(log: Log, fold: Indices) -> Indices:
    """Rows an hour apart, or a few hours in a long log."""
    hourly = fold[(fold % (60 // log.step_min) == 0) & (fold * log.step_min >= _WATCH_MIN)]
    return np.asarray(
        hourly[:: next(every for every in (1, 5, 7, 11) if len(hourly) <= every * _MOST_SNAPSHOTS)]
    )


def _weather(
    fleet: Fleet, subjects: Sequence[Subject], sites: Sequence[str], log: Log
) -> tuple[Floats, Floats]:
    """By [ambient, row]: what a site's devices reported on average, since a bid has one weather for them all."""
    telemetry = Telemetry({place: subject.readings for place, subject in enumerate(subjects)}, [])
    ambient = np.where(fleet.devices["kind"] == "heat_pump", 1 + site_numbers(fleet, sites), INDOORS)
    air_c, sun_w_m2 = np.full((2, 1 + max(len(sites), 1), len(log.duty)), np.nan)
    for number in np.unique(ambient):
        if weather := telemetry.weather(np.flatnonzero(ambient == number), "the telemetry"):
            air_c[number], sun_w_m2[number] = weather.sample(log.times_s), weather.sample_ghi(log.times_s)
    air_c[INDOORS, np.isnan(air_c[INDOORS])] = ASSUMED_INDOOR_C
    return air_c, sun_w_m2


def _common_error(cases: Cases, untested: float) -> Floats:
    """[quantity, block]: the standard deviation of the error that the devices' own luck does not explain.

    The trials have that luck already, and it shrinks as a fleet grows. What is left is taken not to. A bias widens
    the error if it flatters a limit, and is left in as a margin if it does not. `untested` is the relative
    error of the room between the consumption and each limit.
    """
    block = (local_hour(cases.start_s) % HOURS * BLOCKS / HOURS).astype(np.int64)
    day = (cases.start_s - cases.start_s.min()).astype(np.int64) // DAY_S
    consumed = cases.predicted[:, 0]
    count = np.bincount(block, minlength=BLOCKS).clip(min=1)
    scale = np.bincount(block, consumed, BLOCKS) / count + consumed.mean() / 2 + 1e-4
    errors, chance = (
        (cases.measured - cases.predicted) / scale[block, None],
        cases.chance / scale[block, None] ** 2,
    )
    bias = errors.mean(axis=0)
    harmful = np.array([abs(bias[0]), max(bias[1], 0), max(-bias[2], 0)])
    variance = np.array([_by_block(excess, block, day) for excess in ((errors - bias) ** 2 - chance).T])
    room = np.array([np.bincount(block, kw - consumed, BLOCKS) / count for kw in cases.predicted.T])
    variance += (untested * room / scale) ** 2
    return np.asarray((np.sqrt(variance) + harmful[:, None] / _WORST_TRIAL_SD) * scale)


def _by_block(excess: Floats, block: Indices, day: Indices) -> Floats:
    """Each block's mean, drawn towards that of all as far as it is unsure, and then raised by its standard error."""
    count = np.bincount(block, minlength=BLOCKS).clip(min=1)
    own, usual = np.bincount(block, excess, BLOCKS) / count, float(excess.mean())
    # Neighbouring quarter-hours err together, so the doubt is judged from each day's sum.
    sums = np.bincount(day * BLOCKS + block, excess - own[block], (day.max() + 1) * BLOCKS).reshape(
        -1, BLOCKS
    )
    doubt = np.where(np.count_nonzero(sums, axis=0) > 1, (sums**2).sum(axis=0) / count**2, np.inf)
    typical_doubt = float(np.mean(doubt[np.isfinite(doubt)])) if np.isfinite(doubt).any() else usual**2
    between = max(float(own.var()) - typical_doubt, typical_doubt / BLOCKS, 1e-18)
    weight = between / (between + doubt)
    return np.asarray((usual + weight * (own - usual)).clip(min=0) + np.sqrt((1 - weight) * between))


def _more_days(held_out: Cases, familiar: Cases, days: float) -> int:
    """A fit does better on its own days than on others. That gap is the error that more days would remove."""
    unseen, seen = (float(np.mean((c.measured - c.predicted)[:, 0] ** 2)) for c in (held_out, familiar))
    # The variance v of a fit's own error lowers the one by v, and raises the other by v·folds/(folds − 1).
    removable = max(unseen - seen, 0) / (1 + _FOLDS / (_FOLDS - 1))
    wanted = days * removable / max(_TOLERABLE_SHARE * (seen + removable), 1e-18)
    return max(math.ceil(min(max(wanted, ENOUGH_DAYS), _MOST_DAYS_ASKED) - days - 0.1), 0)
