"""`vbflex.Controller`."""

import math
import numbers
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from vbflex.engine.assumptions import preset_named
from vbflex.engine.devices import Flags, Floats, Indices, State
from vbflex.engine.layout import INDOORS
from vbflex.engine.surroundings import Surroundings
from vbflex.errors import InputError
from vbflex.fleet.habits import surroundings_at
from vbflex.fleet.kinds import COOLING_MONTHS, is_cooling_season
from vbflex.fleet.model import FleetModel, model_fleet
from vbflex.fleet.snapshot import Fleet
from vbflex.fleet.state import implausible
from vbflex.flexibility.control import RUNNING_SHARE, ControlLoop, Decision, Sensed
from vbflex.tables import parse_time
from vbflex.tables.problems import shown
from vbflex.times import MINUTE, local_text
from vbflex.weather.climate import synthetic_madrid

_REQUIRED = ("device_id", "temperature_c", "is_on", "ambient_c")
_OPTIONAL = ("power_kw", "ghi_w_m2")
_INDOOR_C, _AIR_RANGE_C = 22.0, 60.0
_MOST_TIMES_RATED = 20
_MAKING_UP_MIN = 3


class Controller:
    """The controller that the guarantee assumes. Call `step` once a minute.

    It keeps what no sensor sees: each device's dwell and hold-off, its thermostat behind a relay, a house's mass and a
    tank's layers. So keep one controller, and step it between activations too. Where the readings show that the fleet
    did not do as expected, it makes that energy up within a few minutes.

    Args:
        fleet: from `read_fleet`. Only its available devices are counted and commanded.
        preset: as in `predict`. It gives the dwell of devices that state none.
    """

    def __init__(self, fleet: Fleet, *, preset: str = "field") -> None:
        if not isinstance(fleet, Fleet):
            raise InputError(f"`fleet` is a {type(fleet).__name__}. Pass what vbflex.read_fleet() returns.")
        self._fleet, self._assumptions = fleet, preset_named(preset)
        self._ids = pd.Index(fleet.devices["device_id"])
        self._sites = list(
            dict.fromkeys(["", *(site.casefold() for site in fleet.devices["site"].cat.categories)])
        )
        self._air_c = np.array([_INDOOR_C, *[np.nan] * len(self._sites)])
        self._loop: ControlLoop | None = None
        self._stepped_at: datetime | None = None
        self._cooling: bool | None = None
        self._surplus_kw_min = 0.0
        self._held, self._opened = np.zeros((2, len(fleet)), bool)  # now, and at any time since it last ran

    def step(self, now: datetime | str, readings: pd.DataFrame, target_kw: float | None) -> pd.DataFrame:
        """The devices to switch, so that the fleet consumes `target_kw` until the next step, or as near as it can.

        Args:
            now: a time without an offset is in Europe/Madrid.
            readings: `device_id`, `temperature_c`, `is_on` and `ambient_c`, and if you have them `power_kw` and
                `ghi_w_m2`. A device without a row, a state or a likely temperature is silent: its model says what it
                consumes, and it gets no command.
            target_kw: the whole consumption of the available devices. None gives them back to their thermostats.

        Returns:
            `device_id` and `is_on`. For a `cut` device, False opens its relay and True closes it. A device that is
            off gets False once if its thermostat is about to start it within its `hold_off_min`.

        Raises:
            InputError: an argument is wrong; the message says which. The controller is then as it was.
        """
        at = parse_time(now.isoformat() if isinstance(now, datetime) else str(now))
        if self._stepped_at and at < self._stepped_at:
            raise InputError(
                f"`now` is {local_text(at)}, before the last step at {local_text(self._stepped_at)}."
            )
        if target_kw is not None and not (
            isinstance(target_kw, numbers.Real) and 0 <= float(target_kw) < math.inf
        ):
            raise InputError(f"`target_kw` is {target_kw!r}. Give the fleet's whole consumption, or None.")
        columns = self._columns(readings)
        earlier = None
        if (cooling := is_cooling_season(at, COOLING_MONTHS)) != self._cooling:
            earlier = self._loop and (self._loop, self._model.rows)
            self._model: FleetModel = model_fleet(self._fleet, self._assumptions, cooling, self._sites)
            self._loop, self._cooling = None, cooling
        devices, rows = self._model.devices, self._model.rows
        temperature_c, is_on, power_kw, ambient_c, ghi_w_m2 = columns[:, rows]
        temperature_c[implausible(devices, temperature_c)] = np.nan
        around = self._surroundings(at, devices.ambient, ambient_c, ghi_w_m2)
        if self._loop is None:
            first = self._first_state(at, temperature_c, is_on)
            self._loop = ControlLoop(replace(devices, state=first), around, self._assumptions, at.timestamp())
            if earlier:
                self._loop.take_over(earlier[0], pd.Index(earlier[1]).get_indexer(pd.Index(rows)))
        running = np.where(np.isnan(power_kw), is_on == 1, power_kw > RUNNING_SHARE * devices.rated_power_kw)
        self._opened[rows] &= ~running
        sensed = Sensed(temperature_c, is_on, power_kw, blocked=self._held[rows] & ~running)
        self._loop.sense(at.timestamp(), sensed, around, managed=target_kw is not None)
        minutes = min((at - (self._stepped_at or at)) / MINUTE, _MAKING_UP_MIN)
        self._surplus_kw_min += minutes * (self._loop.unexpected_kw - self._surplus_kw_min / _MAKING_UP_MIN)
        self._surplus_kw_min *= target_kw is not None
        making_up_kw = self._surplus_kw_min / _MAKING_UP_MIN
        decision = self._loop.decide(
            None if target_kw is None else min(float(target_kw), 1e12) - making_up_kw
        )
        self._stepped_at = at
        return self._commands(self._loop, decision, running, managed=target_kw is not None)

    def _commands(self, loop: ControlLoop, decision: Decision, running: Flags, managed: bool) -> pd.DataFrame:
        devices, rows = self._model.devices, self._model.rows
        was_held = self._held[rows]
        held = np.where(decision.reachable, decision.held_off, was_held & ~running)
        # A relay that has not run since we opened it, although its band calls for that, may have missed its closing.
        stuck = self._opened[rows] & ~held & (loop.fleet.need_c >= devices.half_band_c)
        closes = (was_held & ~held & (devices.cut | decision.is_on)) | stuck
        opens = held & (~was_held | decision.switched)
        chosen = decision.reachable & (opens | closes | (decision.switched & ~devices.cut & managed))
        self._held[rows], self._opened[rows] = held, self._opened[rows] | (held & devices.cut)
        commands = pd.DataFrame({"device_id": self._ids[rows], "is_on": decision.is_on | closes}, index=rows)
        return commands[chosen].sort_index().reset_index(drop=True)

    def _columns(self, readings: pd.DataFrame) -> Floats:
        """By [quantity, row of the fleet]."""
        if not isinstance(readings, pd.DataFrame):
            raise InputError(f"`readings` is a {type(readings).__name__}. Pass a pandas DataFrame.")
        if missing := [name for name in _REQUIRED if name not in readings and len(readings)]:
            raise InputError(f"`readings` lacks {' and '.join(missing)}. It needs {', '.join(_REQUIRED)}.")
        if len(
            twice := readings.columns[readings.columns.duplicated()].intersection([*_REQUIRED, *_OPTIONAL])
        ):
            raise InputError(f"`readings` has two columns named {twice[0]}.")
        ids = readings["device_id"].astype("str") if len(readings) else pd.Series(dtype="str")
        if (repeated := ids.duplicated()).any():
            raise InputError(
                f"`readings` has device_id {shown(ids[repeated].iloc[0])} twice. Keep the newest."
            )
        places = self._ids.get_indexer(pd.Index(ids))
        if len(places) and (places < 0).all():
            raise InputError(
                f"No device_id in `readings` is the fleet's. They are like {shown(ids.iloc[0])}, "
                f"and the fleet's like {shown(self._ids[0])}."
            )
        names = ("temperature_c", "is_on", "power_kw", "ambient_c", "ghi_w_m2")
        columns = np.full((len(names), len(self._ids)), np.nan)
        for column, name in zip(columns, names, strict=True):
            if name in readings:
                column[places[places >= 0]] = _numbers(readings[name], name)[places >= 0]
        if (odd := columns[1] % 1 > 0).any() or (odd := np.abs(columns[1] - 0.5) > 0.5).any():
            raise InputError(f"`readings` has is_on {columns[1][odd][0]:g}. Give True or False.")
        high = columns[2] > _MOST_TIMES_RATED * self._fleet.parameter("rated_power_kw", cooling_season=False)
        if high.sum() > (columns[2] > 0).sum() / 2:
            raise InputError(
                f"`readings` has power_kw {columns[2][high][0]:g}. If that is watts, divide by 1000."
            )
        columns[2][high | (columns[2] < 0)] = np.nan
        return columns

    def _surroundings(
        self, at: datetime, ambient: Indices, ambient_c: Floats, ghi_w_m2: Floats
    ) -> Surroundings:
        """One air for indoors and one for each site. Where none is read, the last serves, or else the climate."""
        times_s = np.array([at.timestamp()])
        air_c, sun_w_m2 = (
            pd.Series(values).groupby(ambient).median().reindex(range(len(self._air_c))).to_numpy()
            for values in (np.where(np.abs(ambient_c) < _AIR_RANGE_C, ambient_c, np.nan), ghi_w_m2)
        )
        self._air_c = np.where(np.isnan(air_c), self._air_c, air_c)
        known_c = np.where(np.isnan(self._air_c), synthetic_madrid().sample(times_s), self._air_c)
        sun_w_m2 = np.nan_to_num(sun_w_m2) * (np.arange(len(known_c)) != INDOORS)
        return surroundings_at(times_s, known_c[:, None], sun_w_m2[:, None])

    def _first_state(self, at: datetime, temperature_c: Floats, is_on: Floats) -> State:
        """The fleet file gives the time since each switch, for devices that are still in its state."""
        state, measured_at = self._model.devices.state, self._fleet.measured_at
        since_min = max((at - measured_at).total_seconds() / 60, 0) if measured_at else 0
        rested_min = np.where(is_on == state.is_on, state.minutes_since_switch + since_min, np.nan)
        return State(temperature_c, is_on, rested_min)


def _numbers(cells: "pd.Series[Any]", name: str) -> Floats:
    try:
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    except (TypeError, ValueError):
        wrong = cells[pd.to_numeric(cells.astype("str"), errors="coerce").isna() & cells.notna()]
        wanted = "True or False" if name == "is_on" else "a number"
        raise InputError(
            f"`readings` has {name} {shown(str(wrong.iloc[0]))}. Give {wanted}, or NaN."
        ) from None
    return np.where(np.isfinite(values), values, np.nan)
