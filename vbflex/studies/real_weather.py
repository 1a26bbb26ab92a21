"""A simulated fleet that lives in the weather that was observed."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from vbflex.engine.assumptions import Assumptions
from vbflex.engine.simulator import Simulator, Trace
from vbflex.fleet.kinds import is_cooling_season
from vbflex.fleet.model import FleetModel, model_fleet
from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.outlook import site_surroundings
from vbflex.flexibility.tracking import real_fleet, track
from vbflex.times import minutes_between
from vbflex.weather.forecast import minutes_s
from vbflex.weather.series import DatedSeries
from vbflex.weather.sun import sun_at


@dataclass(frozen=True, eq=False)
class RealWeather:
    observed: DatedSeries
    assumptions: Assumptions
    indoor_c: float
    cooling_months: Sequence[int]
    seed: int

    def world(
        self, fleet: Fleet, origin: datetime, minutes: int, season_of: datetime
    ) -> tuple[FleetModel, Simulator]:
        model = model_fleet(fleet, self.assumptions, is_cooling_season(season_of, self.cooling_months), ())
        times_s = minutes_s(origin, minutes)
        outdoor_c = np.interp(times_s, self.observed.epoch_s, self.observed.temp_air_c)
        sun_w_m2 = [sun_at(self.observed, times_s)] if fleet.has("house") else []
        around = site_surroundings(origin, self.indoor_c, [outdoor_c], sun_w_m2)
        return model, real_fleet(model.devices, around, self.assumptions, origin, self.seed)

    def left_alone(
        self, fleet: Fleet, origin: datetime, end: datetime, season_of: datetime
    ) -> tuple[Fleet, Trace]:
        """The snapshot at the end, and the way there."""
        minutes = minutes_between(origin, end)
        model, world = self.world(fleet, origin, minutes, season_of)
        trace = track(world, np.zeros(minutes), np.full(minutes, np.nan)).trace
        return model.later(trace.end, end), trace
