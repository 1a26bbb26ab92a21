"""The snapshot that the dispatcher stores each quarter-hour, and the outdoor temperatures that its devices read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import chain

import numpy as np
import pandas as pd
from sqlmodel import Session

from vbflex.engine.devices import Flags, Floats, State
from vbflex.fleet.estimation import RECENT_MIN, estimate
from vbflex.fleet.log import Log
from vbflex.fleet.model import WATCHED, FleetModel
from vbflex.fleet.snapshot import UNSEEN, Fleet
from vbflex.fleet.state import implausible
from vbflex.flexibility.control import RUNNING_SHARE
from vbflex.pipeline.intake.history import weather_until
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import save_snapshot
from vbflex.store.meters import DISPATCHER
from vbflex.store.series import save_observations
from vbflex.store.telemetry import DeviceMinute, load_telemetry
from vbflex.tables.problems import counted, listed
from vbflex.times import MINUTE
from vbflex.weather.series import DatedSeries

_FEWEST_THERMOMETERS, _AIR_RANGE_C = 3, 55
_AT_A_TIME = 5000  # devices whose unseen states are estimated together


@dataclass(frozen=True, eq=False)
class Sighting:
    """What the dispatcher knew at one minute, by device of `model`. `latest` is telemetry not yet stored."""

    at: datetime
    model: FleetModel
    ids: Sequence[str]
    state: State
    available: Flags
    cut: Flags
    ambient_c: Floats
    silent_share: float
    notes: list[str]
    latest: Sequence[DeviceMinute]


def store_snapshot(workspace: Workspace, seen: Sighting, now: datetime) -> None:
    with workspace.database.writing() as session:
        for number, site in enumerate(workspace.settings.site_names, start=1):
            read_c = seen.ambient_c[
                (seen.model.devices.ambient == number) & (np.abs(seen.ambient_c) < _AIR_RANGE_C)
            ]
            if len(read_c) >= _FEWEST_THERMOMETERS:
                times_s, median_c = (
                    np.array([min(seen.at, now).timestamp() // 60 * 60]),
                    np.median(read_c)[None],
                )
                series = DatedSeries(times_s, median_c.round(2), DISPATCHER, seen.model.fleet.synthetic)
                save_observations(session, site, series)
    with workspace.database.reading() as session:
        fleet = _fleet(seen, _estimates(session, workspace, seen))
    with workspace.database.writing() as session:
        save_snapshot(session, fleet, DISPATCHER, now, silent_share=seen.silent_share)


def _fleet(seen: Sighting, estimates: dict[str, Floats]) -> Fleet:
    model, notes = seen.model, list(seen.notes)
    table = model.later(replace(seen.state, unseen={}), seen.at).devices
    order = np.argsort(model.rows)
    if (found := seen.cut & ~model.devices.cut).any():
        names = listed([seen.ids[i] for i in np.flatnonzero(found)[:10]], int(found.sum()))
        notes.append(
            f"Took control = cut for {counted(int(found.sum()), 'device')} ({names}) behind a relay."
        )
    if seen.cut.any():
        table = table.assign(control=np.where(seen.cut, "cut", "full")[order])
    unseen = {UNSEEN + name: values[order] for name, values in {**seen.state.unseen, **estimates}.items()}
    table = table.assign(is_available=seen.available[order], **unseen)
    return Fleet.of(table, seen.at, tuple(notes), model.fleet.synthetic)


def _estimates(session: Session, workspace: Workspace, seen: Sighting) -> dict[str, Floats]:
    """From the last hours of telemetry, as `predict --recent` does it."""
    model, devices = seen.model, seen.model.devices
    if model.fleet.of_model("rc").all() or not seen.latest:
        return {}
    first = seen.latest[-1].time - RECENT_MIN * MINUTE
    temperature_c, duty = np.full((2, RECENT_MIN + 1, len(devices)), np.nan, np.float16)
    for minute, places in _placed(seen.latest, load_telemetry(session, first, seen.latest[0].time), seen.ids):
        row, known = (minute.time - first) // MINUTE, places >= 0
        temperature_c[row, known] = minute.temperature_c[places[known]]
        duty[row, known] = (minute.power_kw[places[known]] / devices.rated_power_kw[known]).clip(0, 2)
    times_s = first.timestamp() + 60.0 * np.arange(RECENT_MIN + 1)
    sites = workspace.settings.sites if model.fleet.has("house") else ()
    weather = [weather_until(session, site, times_s, seen.at) for site in sites]
    outdoor_c, sun_w_m2 = np.array([np.full((2, len(times_s)), np.nan), *weather]).transpose(1, 0, 2)
    found: dict[str, Floats] = {}
    for start in range(0, len(devices), _AT_A_TIME):
        some = np.arange(start, min(start + _AT_A_TIME, len(devices)))
        read_c = temperature_c[:, some].astype(np.float64)
        read_c[implausible(devices.take(some), read_c)] = np.nan
        log = _log(times_s[0] / 60, read_c, duty[:, some], devices.rated_power_kw[some])
        for name, values in estimate(
            devices.take(some), log, outdoor_c, sun_w_m2, np.array([RECENT_MIN])
        ).items():
            found.setdefault(name, np.full(len(devices), np.nan))[some] = values[0].round(4)
    if WATCHED in found:
        found[WATCHED][np.isnan(seen.state.temperature_c + seen.state.is_on)] = np.nan
    return found


def _placed(
    latest: Sequence[DeviceMinute], stored: Iterator[DeviceMinute], ids: Sequence[str]
) -> Iterator[tuple[DeviceMinute, np.ndarray]]:
    """Each minute with the place in it of each of these devices, or −1."""
    known, places = None, np.empty(0, np.int64)
    for minute in chain(stored, latest):
        if minute.ids is not known:
            known, places = minute.ids, pd.Index(minute.ids).get_indexer(pd.Index(ids))
        yield minute, places


def _log(first_min: float, temperature_c: np.ndarray, share: np.ndarray, rated_kw: Floats) -> Log:
    """`share` is each minute's mean power over the rated one. A compressor's full power is seldom just that."""
    share = share.astype(np.float32)
    full = np.fmax.reduce(share[-60:], axis=0).clip(min=2 * RUNNING_SHARE)
    duty = np.where(share < 0.1, 0, share / np.nan_to_num(full, nan=1)).clip(0, 1).astype(np.float32)
    return Log(
        first_min,
        1,
        temperature_c.astype(np.float32),
        duty.round(),
        duty,
        share * rated_kw.astype(np.float32),
    )
