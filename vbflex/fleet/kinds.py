"""The kinds of device, and the parameters that each has unless a fleet file says otherwise."""

import tomllib
from functools import cache
from importlib.resources import files

KINDS = ("fridge", "water_heater", "heat_pump")
MODES = ("heat", "cool")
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
    kinds = tomllib.loads((files("vbflex.data") / "kinds.toml").read_text(encoding="utf-8"))
    return {(kind, mode): values for kind, modes in kinds.items() for mode, values in modes.items()}
