"""Predicts past quarter-hours as a bidding run would have, and sets them beside what the fleet really did.

Telemetry shows no activation, so it cannot show a limit either. It does show how much each device consumed, and
how much room its band had left at the end. The least and the most that it could have consumed follow from those,
and the same yardstick is put to the simulation.
"""

from dataclasses import dataclass, replace

import numpy as np

from vbflex.engine.assumptions import PRESETS
from vbflex.engine.devices import Devices, Floats, Indices, State
from vbflex.engine.models.interface import History
from vbflex.engine.simulator import Experiment, Simulator
from vbflex.engine.threads import side_by_side
from vbflex.fleet.estimation import estimate
from vbflex.fleet.habits import surroundings_at
from vbflex.fleet.log import Log
from vbflex.times import PERIOD_MIN

_TRIALS = 6
_LEAST_SEEN = 0.5  # of the rated power


@dataclass(frozen=True, eq=False)
class Cases:
    """Quarter-hours. The last three are by [case, (consumption, lower limit, upper limit)].

    They are in shares of the rated power.
    `chance` is the variance that the devices' own luck gives to the difference between the other two.
    """

    start_s: Floats
    lead_min: Indices
    measured: Floats
    predicted: Floats
    chance: Floats

    @classmethod
    def joined(cls, parts: "list[Cases]") -> "Cases":
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in cls.__annotations__))

    def at_leads(self, first_min: int, last_min: int) -> "Cases":
        chosen = (self.lead_min >= first_min) & (self.lead_min <= last_min)
        return Cases(*(getattr(self, name)[chosen] for name in Cases.__annotations__))


@dataclass(frozen=True, eq=False)
class Past:
    """Fitted devices, their log, and the weather that they stood in, by [ambient, row of the log]."""

    devices: Devices
    log: Log
    air_c: Floats
    sun_w_m2: Floats

    def replay(self, rows: Indices, leads_min: range, watched_every_min: int | None) -> Cases:
        """From a snapshot at each of `rows`, with earlier readings that far apart, or with none."""
        log, count = self.log, len(self.devices)
        origins, ambients = len(rows), len(self.air_c)
        minutes = np.arange(leads_min[-1] + PERIOD_MIN + 1)
        times_s = log.times_s[rows, None] + 60.0 * minutes
        air_c, sun_w_m2 = (
            np.array([np.interp(times_s, log.times_s, _bridged(row)) for row in weather]).transpose(1, 0, 2)
            for weather in (self.air_c, self.sun_w_m2)
        )
        around = surroundings_at(
            times_s.repeat(ambients, axis=0),
            air_c.reshape(-1, len(minutes)),
            sun_w_m2.reshape(-1, len(minutes)),
        )
        # Each snapshot becomes a fleet of its own, at a site of its own, and all are simulated at once.
        every = self.devices.take(np.tile(np.arange(count), origins))
        every = replace(
            every,
            ambient=every.ambient + ambients * np.arange(origins).repeat(count),
            state=self._snapshots(rows, watched_every_min),
        )
        simulator = Simulator(Experiment(every, around, _TRIALS, PRESETS["field"], (int(rows[0]),)))

        steps, storage_min_per_c = PERIOD_MIN // log.step_min, self._storage_min_per_c()
        firsts = np.array(leads_min) // log.step_min
        at = (rows + firsts[:, None]).clip(max=len(log.duty) - steps - 1)
        measured = self._limits(
            log.power_kw[at + np.arange(steps)[:, None, None]].mean(axis=0),
            log.temperature_c[at + steps],
            storage_min_per_c,
        )
        weather_known = ~np.isnan(self.air_c[:, at] + self.air_c[:, rows][:, None]).transpose(1, 2, 0)
        seen = (
            ~np.isnan(measured.sum(axis=0) + log.temperature_c[rows])
            & weather_known[..., self.devices.ambient]
        )
        seen &= (at == rows + firsts[:, None])[..., None]
        rated_kw = seen @ self.devices.rated_power_kw
        usable = rated_kw > _LEAST_SEEN * self.devices.rated_power_kw.sum()

        def shares(limits: Floats) -> Floats:
            return np.asarray(np.where(seen, limits, 0).sum(axis=-1)[:, usable] / rated_kw[usable]).T

        def trial(number: int) -> Floats:
            run = Log.sampled(0, 1, simulator.history(number), log.step_min)
            power_kw = run.power_kw[firsts + np.arange(steps)[:, None]].mean(axis=0)
            shape = (len(firsts), origins, count)
            end_c = run.temperature_c[firsts + steps].reshape(shape)
            return shares(self._limits(power_kw.reshape(shape), end_c, storage_min_per_c))

        trials = np.array(side_by_side(trial, range(_TRIALS)))
        return Cases(
            log.times_s[at][usable],
            np.broadcast_to(np.array(leads_min)[:, None], usable.shape)[usable],
            shares(measured),
            trials.mean(axis=0),
            trials.var(axis=0, ddof=1) * (1 + 1 / _TRIALS),
        )

    def _snapshots(self, rows: Indices, watched_every_min: int | None) -> State:
        log, unseen = self.log, {}
        if watched_every_min:
            every = max(watched_every_min // log.step_min, 1)
            readings = History(log.temperature_c, log.is_on * self.devices.rated_power_kw.astype(np.float32))
            watched = log if every == 1 else Log.sampled(log.first_min, log.step_min, readings, every)
            unseen = estimate(
                self.devices, watched, self.air_c[:, ::every], self.sun_w_m2[:, ::every], rows // every
            )
        measured = (log.temperature_c, log.is_on, log.minutes_since_switch())
        temperature_c, is_on, rested_min = (values[rows].ravel().astype(np.float64) for values in measured)
        return State(
            temperature_c, is_on, rested_min, {name: values.ravel() for name, values in unseen.items()}
        )

    def _storage_min_per_c(self) -> Floats:
        """How long each device runs, beyond what it loses meanwhile, to move a degree through its band."""
        on = self.log.is_on == 1
        run_min = on.sum(axis=0) * self.log.step_min / (on[1:] & ~on[:-1]).sum(axis=0).clip(min=1)
        return np.asarray(run_min * (1 - on.mean(axis=0)) / (2 * self.devices.half_band_c))

    def _limits(self, mean_kw: np.ndarray, end_c: np.ndarray, storage_min_per_c: Floats) -> Floats:
        """[(consumption, lower limit, upper limit), ..., device]"""
        devices = self.devices
        need_c, kw_per_c = (
            devices.sign * (end_c - devices.setpoint_c),
            devices.rated_power_kw * storage_min_per_c / PERIOD_MIN,
        )
        most_kw = np.maximum(devices.rated_power_kw, mean_kw)
        lower_kw, upper_kw = (mean_kw + kw_per_c * (need_c + way * devices.half_band_c) for way in (-1, 1))
        return np.array([mean_kw, lower_kw.clip(0, most_kw), upper_kw.clip(0, most_kw)])


def _bridged(values: Floats) -> Floats:
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), known, values[known]) if len(known) else np.zeros(len(values))
