"""The kinds and models of device, and the parameters that each has unless a fleet file says otherwise."""

import tomllib
from collections.abc import Sequence
from datetime import datetime
from functools import cache
from importlib.resources import files
from typing import Any

from vbflex.times import MADRID

KINDS = ("fridge", "water_heater", "heat_pump")
MODES = ("heat", "cool")
MODELS = ("rc", "tank", "house")
KIND_OF_MODEL = {"tank": "water_heater", "house": "heat_pump"}  # `rc` serves every kind
CONTROLS = ("full", "cut")
COOLING_MONTHS = (5, 6, 7, 8, 9)
KIND_PARAMETERS = (
    "resistance_c_per_kw",
    "capacitance_kwh_per_c",
    "rated_power_kw",
    "cop",
    "setpoint_c",
    "half_band_c",
)


@cache
def typical_parameters() -> dict[tuple[str, str], dict[str, float]]:
    """The values of `KIND_PARAMETERS` for each kind and each mode that it can run in."""
    kinds = _read("kinds.toml")
    return {(kind, mode): values for kind, modes in kinds.items() for mode, values in modes.items()}


@cache
def model_defaults(model: str, mode: str = "heat") -> dict[str, Any]:
    """What a model has in place of its kind's values, and beyond them."""
    values = _read("models.toml").get(model, {})
    return {name: value for name, value in (values | values.get(mode, {})).items() if name not in MODES}


def standing_resistance_c_per_kw(volume_l: Any) -> Any:
    """That of a usual tank, whose loss grows with its surface."""
    usual = model_defaults("tank")
    return 1 / (usual["loss_kw_per_c"] * (volume_l / usual["volume_l"]) ** (2 / 3))


def is_cooling_season(instant: datetime, months: Sequence[int] = COOLING_MONTHS) -> bool:
    return instant.astimezone(MADRID).month in months


def _read(name: str) -> dict[str, Any]:
    return tomllib.loads((files("vbflex.data") / name).read_text(encoding="utf-8"))
