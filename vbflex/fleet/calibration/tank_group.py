"""Tanks that share a shape and a daily profile, and their simulation."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit, softmax

from vbflex.engine.assumptions import PRESETS
from vbflex.engine.devices import WATER_KWH_PER_L_C, Flags, Floats, Indices
from vbflex.engine.models.tank import TAP_C, filled
from vbflex.engine.simulator import Experiment, Simulator
from vbflex.fleet.calibration.draws import next_profile
from vbflex.fleet.calibration.tank_traits import Traits
from vbflex.fleet.habits import mains_c, surroundings_at
from vbflex.fleet.kinds import model_defaults, standing_resistance_c_per_kw
from vbflex.fleet.lists import list_cell
from vbflex.fleet.log import Log
from vbflex.fleet.model import model_fleet
from vbflex.fleet.snapshot import Fleet

_SIMULATED_TANKS, _SIMULATED_MIN, _WARM_UP_MIN = 192, 7 * 1440, 720
_FEW_TANKS = 40  # whose own luck outweighs that of a smaller simulation


@dataclass(frozen=True, eq=False)
class TankGroup:
    """`tanks` has the columns of a fleet file, and `room_c`, `mean_kw`, `mean_c`, `heated_l`,
    `volume_known` and `mixed`."""

    tanks: pd.DataFrame
    profile: Floats
    sizes: Floats
    first_min: float
    step_min: int
    resolution_c: float

    def take(self, chosen: Indices) -> "TankGroup":
        return replace(self, tanks=self.tanks.iloc[chosen].reset_index(drop=True))

    def shaped(self, shape: Floats) -> "TankGroup":
        """`shape` is as in `tank_shape`, and zeros are the usual tank."""
        usual, tanks = model_defaults("tank"), self.tanks
        sizes = softmax(np.log(np.array(usual["draw_sizes"].split(), float)) + np.insert(shape[4:7], 2, 0))
        if self.mixed:
            return replace(self, sizes=sizes).balanced(np.exp(shape[8]))
        height = float(np.clip(expit(logit(usual["element_height"]) + shape[0]), 0.005, 0.94))
        guessed_l = tanks["heated_l"] * np.exp(shape[7]) / (1 - height)
        volume_l = tanks["volume_l"].where(tanks["volume_known"], guessed_l.clip(2, 20_000))
        tanks = tanks.assign(
            element_height=height,
            thermostat_share=float(np.clip(expit(logit(usual["thermostat_share"]) + shape[1]), 0.02, 0.99)),
            layer_conduction_kw_per_c=min(usual["layer_conduction_kw_per_c"] * np.exp(shape[2]), 0.5),
            volume_l=volume_l,
            resistance_c_per_kw=standing_resistance_c_per_kw(volume_l) * np.exp(-shape[3]),
        )
        return replace(self, tanks=tanks, sizes=sizes).balanced(np.exp(shape[8]))

    def balanced(self, correction: float = 1.0) -> "TankGroup":
        """With the draws that account for what each tank consumed beyond its standing loss, roughly."""
        tanks = self.tanks
        water_c = tanks["mean_c"] + tanks["element_height"] * (tanks["room_c"] - tanks["mean_c"])
        drawn_kw = (
            tanks["mean_kw"] * tanks["cop"] - (water_c - tanks["room_c"]) / tanks["resistance_c_per_kw"]
        )
        return replace(
            self,
            tanks=tanks.assign(draws_l_per_day=(correction * 24 * drawn_kw / self.kwh_per_l).clip(lower=0)),
        )

    @property
    def mixed(self) -> bool:
        return bool(self.tanks["mixed"].all())

    @property
    def free(self) -> Flags:
        """The numbers of a shape that have any effect on these tanks."""
        layered, guessed = not self.mixed, not (self.mixed or self.tanks["volume_known"].all())
        return np.array([layered] * 4 + [True] * 3 + [guessed, True])

    @property
    def kwh_per_l(self) -> float:
        return WATER_KWH_PER_L_C * (
            TAP_C - float(mains_c(np.array([60 * (self.first_min + _SIMULATED_MIN / 2)]))[0])
        )

    def traits(self, log: Log) -> Traits:
        tanks = self.tanks
        return Traits.of(
            log, (tanks["setpoint_c"] + tanks["half_band_c"]).to_numpy(), 2 * tanks["half_band_c"].to_numpy()
        )

    def simulated(self, seed: int = 0) -> Traits:
        """A week of these tanks, as their logger would have seen it."""
        lists = {"draw_profile": list_cell(self.profile, 4), "draw_sizes": list_cell(self.sizes, 5)}
        fleet = Fleet.of(self.tanks.assign(device_id="", kind="water_heater", model="tank", **lists))
        times_s = 60 * (self.first_min + np.arange(-_WARM_UP_MIN, _SIMULATED_MIN))
        around = surroundings_at(times_s, np.full(len(times_s), self.tanks["room_c"].mean()))
        devices = filled(model_fleet(fleet, PRESETS["field"], False, ()).devices, float(around.mains_c[0, 0]))
        week = Simulator(Experiment(devices, around, 1, PRESETS["field"], (seed,))).history()
        reading_c = (
            np.round(week.temperature_c[_WARM_UP_MIN :: self.step_min] / self.resolution_c)
            * self.resolution_c
        )
        week = replace(week, temperature_c=reading_c, power_kw=week.power_kw[_WARM_UP_MIN :: self.step_min])
        return self.traits(Log.sampled(self.first_min, self.step_min, week, 1))


def sample_of(group: TankGroup) -> Indices:
    """A few tanks are repeated, and many are thinned."""
    count = _SIMULATED_TANKS if len(group.tanks) >= _FEW_TANKS else _SIMULATED_TANKS // 3
    return np.arange(count) * len(group.tanks) // count


def fitted_profile(group: TankGroup, seen: Traits, passes: int) -> Floats:
    many = group.take(np.tile(sample_of(group), 3))
    for seed in range(passes):
        many = replace(many, profile=next_profile(many.profile, seen, many.simulated(seed)))
    return many.profile
