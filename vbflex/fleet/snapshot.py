"""A fleet as it was at one instant."""

from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vbflex.engine.devices import WATER_KWH_PER_L_C
from vbflex.fleet.kinds import (
    CONTROLS,
    KIND_PARAMETERS,
    KINDS,
    MODELS,
    MODES,
    model_defaults,
    standing_resistance_c_per_kw,
    typical_parameters,
)
from vbflex.fleet.lists import LIST_LENGTHS
from vbflex.fleet.model_error import ERROR_COLUMNS

PARAMETERS = (*KIND_PARAMETERS, "min_dwell_min", "noise_c_per_sqrt_min", "parameter_error")
STATE = ("temperature_c", "is_on", "minutes_since_switch")
COLUMNS = ("device_id", "kind", "mode", *PARAMETERS, *STATE, "is_available", "site")
MODEL_PARAMETERS = {
    "tank": (
        *("volume_l", "element_height", "thermostat_share", "layer_conduction_kw_per_c"),
        *("draws_l_per_day", "draw_profile", "draw_sizes"),
    ),
    "house": (
        *("mass_kwh_per_c", "mass_coupling_kw_per_c", "sun_air_m2", "sun_mass_m2", "low_sun_air_m2"),
        *("low_sun_mass_m2", "rated_outdoor_c", "power_slope_per_c", "heat_slope_per_c", "gains_kw"),
    ),
}
FIT_COLUMNS = ("fit_season", "fit_status", "fit_quality")
FIT_STATUSES = ("fitted", "partial", "unfitted")
OPTIONAL_COLUMNS = (
    *("model", "control", "hold_off_min", *FIT_COLUMNS),
    *(name for names in MODEL_PARAMETERS.values() for name in names),
    *ERROR_COLUMNS,
)
UNSEEN = "unseen_"  # begins the name of a state that is estimated or simulated, and is in no file

_CATEGORIES = {
    "kind": KINDS,
    "mode": MODES,
    "model": MODELS,
    "control": CONTROLS,
    "fit_season": MODES,
    "fit_status": FIT_STATUSES,
}


@dataclass(frozen=True, eq=False)
class Fleet:
    """Checked devices, one row each.

    `devices` has `COLUMNS`, and those of `OPTIONAL_COLUMNS` and of the unseen states that say something.
    Words, sites and lists are categorical, `is_available` is boolean, and parameters and state are float64, with
    `is_on` as 1 or 0. What the file left empty stays missing, because its value depends on the season and the
    preset. `parameter_error` is the relative standard deviation of a fitted device's time constant and gain.
    """

    devices: pd.DataFrame = field(repr=False)
    measured_at: datetime | None = None
    warnings: tuple[str, ...] = ()
    synthetic: bool = False

    @classmethod
    def of(
        cls,
        devices: pd.DataFrame,
        measured_at: datetime | None = None,
        warnings: tuple[str, ...] = (),
        synthetic: bool = False,
    ) -> "Fleet":
        """A fleet from trusted columns: those that are absent are added, and all get their types."""
        optional = [*OPTIONAL_COLUMNS, *(name for name in devices.columns if name.startswith(UNSEEN))]
        names = [*COLUMNS, *(name for name in optional if name in devices and devices[name].notna().any())]
        table = devices.reindex(columns=names).reset_index(drop=True)
        table["is_available"] = table["is_available"].astype("boolean").fillna(True)
        types: dict[str, Any] = {
            "device_id": "str",
            "is_available": "bool",
            **dict.fromkeys(("site", *LIST_LENGTHS), "category"),
            **{name: pd.CategoricalDtype(list(words)) for name, words in _CATEGORIES.items()},
        }
        typed = table.astype({name: types.get(name, "float64") for name in names})
        # pandas takes categories in another order for the same type, and would leave them so.
        for name in filter(typed.__contains__, _CATEGORIES):
            typed[name] = typed[name].cat.set_categories(list(_CATEGORIES[name]))
        return cls(typed, measured_at, warnings, synthetic)

    def __len__(self) -> int:
        return len(self.devices)

    @property
    def available_kw(self) -> dict[str, float]:
        """The rated power of the available devices, by kind and site."""
        power_kw = self.devices["is_available"] * self.parameter("rated_power_kw", cooling_season=False)
        by_group = power_kw.groupby(
            [self.devices["kind"], self.devices["site"]], observed=True, dropna=False
        ).sum()
        return {str(group): round(float(kw), 3) for group, kw in by_group.items()}

    def shares_of(self, ids: "list[str] | pd.Series[str]") -> NDArray[np.float64]:
        """For each of these devices, its share of the available devices' rated power. Zero for any other."""
        power_kw = (
            self.parameter("rated_power_kw", cooling_season=False) * self.devices["is_available"].to_numpy()
        )
        places = pd.Index(self.devices["device_id"]).get_indexer(pd.Index(ids))
        return np.asarray(np.append(power_kw / (power_kw.sum() or 1), 0)[places])

    @property
    def rated_power_kw(self) -> float:
        """The electric power of all devices together, available or not."""
        return float(self.parameter("rated_power_kw", cooling_season=False).sum())

    @property
    def model_numbers(self) -> np.ndarray:
        """Each device's place in `MODELS`."""
        return self._codes["model"].clip(min=0)

    @property
    def cut(self) -> NDArray[np.bool_]:
        return np.asarray(self._codes["control"] == CONTROLS.index("cut"))

    def of_model(self, model: str) -> NDArray[np.bool_]:
        return np.asarray(self.model_numbers == MODELS.index(model))

    def has(self, model: str) -> bool:
        return bool(self.of_model(model).any())

    def cools(self, cooling_season: bool) -> NDArray[np.bool_]:
        """Which devices cool. A heat pump without a mode follows the season."""
        kind, mode = self._codes["kind"], self._codes["mode"]
        by_season = (kind == KINDS.index("heat_pump")) & (mode < 0) & cooling_season
        return np.asarray((kind == KINDS.index("fridge")) | (mode == MODES.index("cool")) | by_season)

    def stated(self, name: str) -> NDArray[np.float64]:
        """A column of numbers as it is, all NaN if the fleet lacks it."""
        if name not in self.devices:
            return np.full(len(self), np.nan)
        return self.devices[name].to_numpy(dtype=np.float64)

    def texts(self, name: str, default: str) -> "pd.Series[Any]":
        if name not in self.devices:
            return pd.Series(pd.Categorical.from_codes(np.zeros(len(self), np.int8), pd.Index([default])))
        cells = self.devices[name]
        return cells.cat.set_categories(cells.cat.categories.union([default])).fillna(default)

    def parameter(self, name: str, cooling_season: bool) -> NDArray[np.float64]:
        """A number for each device. Its model's value stands in for an empty cell, or else its kind's."""
        values, usual = self.stated(name), _usual(name)
        if np.isnan(usual).all():
            return values
        defaults = usual.take(self._sorts[cooling_season])
        if name in ("capacitance_kwh_per_c", "resistance_c_per_kw") and self.has("tank"):
            is_tank, volume_l = self.of_model("tank"), self._volume_l()
            if name == "capacitance_kwh_per_c":
                values = np.where(is_tank, volume_l * WATER_KWH_PER_L_C, values)
            else:
                defaults = np.where(is_tank, standing_resistance_c_per_kw(volume_l), defaults)
        return np.where(np.isnan(values), defaults, values)

    def without_unseen(self) -> "Fleet":
        unseen = [name for name in self.devices.columns if name.startswith(UNSEEN)]
        return replace(self, devices=self.devices.drop(columns=unseen))

    def without_state(self) -> "Fleet":
        return replace(self, devices=self.without_unseen().devices.assign(**dict.fromkeys(STATE, np.nan)))

    def _volume_l(self) -> NDArray[np.float64]:
        """A tank's heat capacity is that of its water. Without a volume, a stated capacitance gives one."""
        implied_l = self.stated("capacitance_kwh_per_c") / WATER_KWH_PER_L_C
        implied = np.isnan(self.stated("volume_l")) & ~np.isnan(implied_l)
        return np.where(implied, implied_l, self.parameter("volume_l", cooling_season=False))

    @cached_property
    def _sorts(self) -> list[np.ndarray]:
        """Each device's place in `_usual`, out of the cooling season and in it."""
        kinds = self.model_numbers * len(KINDS) + self._codes["kind"]
        return [kinds * len(MODES) + self.cools(cooling_season) for cooling_season in (False, True)]

    @cached_property
    def _codes(self) -> dict[str, np.ndarray]:
        """Each device's place among the words of a column; −1 where the cell is empty."""
        table, empty = self.devices, np.full(len(self), -1, np.int8)
        return {name: table[name].cat.codes.to_numpy() if name in table else empty for name in _CATEGORIES}


@cache
def _usual(name: str) -> NDArray[np.float64]:
    """A parameter by [model, kind, cools]."""
    usual = np.full((len(MODELS), len(KINDS), len(MODES)), np.nan)
    for (kind, mode), parameters in typical_parameters().items():
        for number, model in enumerate(MODELS):
            value = model_defaults(model, mode).get(name, parameters.get(name, np.nan))
            usual[number, KINDS.index(kind), int(mode == "cool")] = value
    return usual
