"""The state and the telemetry that a synthetic fleet would have after some days of simulated life."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from vbflex.engine.assumptions import PRESETS
from vbflex.engine.layout import INDOORS
from vbflex.engine.simulator import Experiment, Simulator, targets_w
from vbflex.fleet.habits import surroundings_at
from vbflex.fleet.kinds import is_cooling_season
from vbflex.fleet.model import model_fleet
from vbflex.fleet.snapshot import Fleet
from vbflex.weather.climate import with_spells
from vbflex.weather.series import Weather, temperatures_c
from vbflex.weather.sun import sun_at

_INDOOR_C = 22.0
_WARM_UP_MIN = 12 * 60


def lived(
    fleet: Fleet, weather: Weather, until: datetime, days: int, seed: int
) -> tuple[Fleet, pd.DataFrame | None]:
    """The fleet as measured at `until`, and its readings of each minute of the `days` before, if any."""
    assumptions, logged = PRESETS["field"], days * 1440
    times_s = until.timestamp() + 60.0 * np.arange(-_WARM_UP_MIN - logged, 1)
    outdoor_c, sun_w_m2 = (
        temperatures_c(with_spells(weather), times_s).round(1),
        sun_at(weather, times_s).round(),
    )
    around = surroundings_at(times_s, np.array([np.full(len(times_s), _INDOOR_C), outdoor_c]), sun_w_m2)
    model = model_fleet(fleet, assumptions, is_cooling_season(until), ())
    simulator = Simulator(Experiment(model.devices, around, 1, assumptions, (seed,)))
    # The state at `until` is the temperature before that minute, and what the thermostat then decided.
    before, after = (simulator.trace(targets_w(np.full(len(times_s) - k, np.nan))).end for k in (1, 0))
    rested_min = np.where(
        after.minutes_since_switch < model.devices.min_dwell_min, after.minutes_since_switch - 1, np.nan
    )
    state = replace(
        after, temperature_c=before.temperature_c.round(1), minutes_since_switch=rested_min, unseen={}
    )
    if not days:
        return model.later(state, until), None

    history, count = simulator.history(), len(model.devices)
    on = history.power_kw > 0
    state = replace(
        state, minutes_since_switch=np.argmax(np.vstack([on[::-1] != on[-1], np.ones(count)]), axis=0) - 1.0
    )
    outdoors = np.repeat(model.devices.ambient != INDOORS, logged + 1)
    telemetry = pd.DataFrame(
        {
            "time": pd.to_datetime(
                np.tile(times_s[_WARM_UP_MIN:].astype(np.int64), count), unit="s", utc=True
            ),
            "device_id": pd.Categorical.from_codes(
                model.rows.repeat(logged + 1), pd.Index(fleet.devices["device_id"])
            ),
            "temperature_c": history.temperature_c[_WARM_UP_MIN:].T.ravel().round(1),
            "power_kw": history.power_kw[_WARM_UP_MIN:].T.ravel().astype(np.float64).round(3),
            "ambient_c": np.where(outdoors, np.tile(outdoor_c[_WARM_UP_MIN:], count), _INDOOR_C),
            "ghi_w_m2": np.where(outdoors, np.tile(sun_w_m2[_WARM_UP_MIN:], count), np.nan),
            "synthetic": True,
        }
    )
    return model.later(state, until), telemetry
