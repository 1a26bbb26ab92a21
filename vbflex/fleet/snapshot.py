"""A fleet as it was at one instant."""

from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vbflex.fleet.kinds import KIND_PARAMETERS, KINDS, MODES, typical_parameters

PARAMETERS = (*KIND_PARAMETERS, "min_dwell_min", "noise_c_per_sqrt_min", "parameter_error")
STATE = ("temperature_c", "is_on", "minutes_since_switch")
COLUMNS = ("device_id", "kind", "mode", *PARAMETERS, *STATE, "is_available", "site")


@dataclass(frozen=True, eq=False)
class Fleet:
    """Checked devices, one row each.

    `devices` has exactly `COLUMNS`. `kind`, `mode` and `site` are categorical, `is_available` is boolean,
    and parameters and state are float64, with `is_on` as 1 or 0. What the file left empty stays missing,
    because its value depends on the season and the preset. `parameter_error` is the relative standard
    deviation of a fitted device's time constant and gain.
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
        table = devices.reindex(columns=list(COLUMNS)).reset_index(drop=True)
        table["is_available"] = table["is_available"].astype("boolean").fillna(True)
        types: dict[str, Any] = {
            "device_id": "str",
            "kind": pd.CategoricalDtype(list(KINDS)),
            "mode": pd.CategoricalDtype(list(MODES)),
            "site": "category",
            "is_available": "bool",
        }
        typed = table.astype(types | dict.fromkeys((*PARAMETERS, *STATE), "float64"))
        # pandas takes categories in another order for the same type, and would leave them so.
        for name, categories in (("kind", KINDS), ("mode", MODES)):
            typed[name] = typed[name].cat.set_categories(list(categories))
        return cls(typed, measured_at, warnings, synthetic)

    def __len__(self) -> int:
        return len(self.devices)

    @property
    def rated_power_kw(self) -> float:
        """The electric power of all devices together, available or not."""
        return float(self.parameter("rated_power_kw", cooling_season=False).sum())

    def cools(self, cooling_season: bool) -> NDArray[np.bool_]:
        """Which devices cool. A heat pump without a mode follows the season."""
        kind, mode = self._codes
        by_season = (kind == KINDS.index("heat_pump")) & (mode < 0) & cooling_season
        return np.asarray((kind == KINDS.index("fridge")) | (mode == MODES.index("cool")) | by_season)

    def parameter(self, name: str, cooling_season: bool) -> NDArray[np.float64]:
        """One of `KIND_PARAMETERS` for each device, its kind's value standing in for an empty cell."""
        typical = np.full((len(KINDS), 2), np.nan)
        for (kind, mode), parameters in typical_parameters().items():
            typical[KINDS.index(kind), int(mode == "cool")] = parameters[name]
        values = self.devices[name].to_numpy(dtype=np.float64)
        return np.where(
            np.isnan(values), typical[self._codes[0], self.cools(cooling_season).astype(np.int8)], values
        )

    @cached_property
    def _codes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each device's place in `KINDS` and in `MODES`; −1 where the cell is empty."""
        return self.devices["kind"].cat.codes.to_numpy(), self.devices["mode"].cat.codes.to_numpy()
