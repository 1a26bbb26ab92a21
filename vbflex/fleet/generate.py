"""Synthetic fleets."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from vbflex.errors import InputError
from vbflex.fleet.checks import MAX_DEVICES
from vbflex.fleet.kinds import KIND_PARAMETERS, KINDS, typical_parameters
from vbflex.fleet.snapshot import Fleet
from vbflex.fleet.spanish import spanish_houses, spanish_tanks

MAX_SPREAD = 0.9
_VARIED = ("resistance_c_per_kw", "capacitance_kwh_per_c", "rated_power_kw", "half_band_c")
_DECIMALS = 6


def generate_fleet(
    fridges: int,
    water_heaters: int,
    heat_pumps: int,
    *,
    spread: float = 0.0,
    seed: int = 0,
    tanks: int = 0,
    houses: int = 0,
    cooling: bool = False,
) -> Fleet:
    """A synthetic fleet of unknown state, whose heat pumps follow the season.

    The first three counts are of the paper's devices. `houses` are set to cool or to heat, by `cooling`.
    For the paper's, R, C, the rated power and the band are each uniform within ±`spread` of the kind's value.
    A device keeps its values when the counts change, so a larger fleet contains the smaller one.
    """
    counts = (fridges, water_heaters, heat_pumps)
    if min(*counts, tanks, houses) < 0 or not 0 < sum(counts) + tanks + houses <= MAX_DEVICES:
        raise InputError(f"A fleet has from 1 to {MAX_DEVICES:,} devices, and no count is negative.")
    if not 0 <= spread <= MAX_SPREAD:
        raise InputError(f"The spread is {spread:g}, but must be from 0 to {MAX_SPREAD}. For ±20%, give 0.2.")
    if seed < 0:
        raise InputError(f"The seed is {seed}, but must not be negative.")
    parts = [_devices(kind, count, spread, seed) for kind, count in zip(KINDS, counts, strict=True) if count]
    parts += [spanish_tanks(tanks, seed).assign(device_id=_ids("tank", tanks))] if tanks else []
    parts += [spanish_houses(houses, seed, cooling).assign(device_id=_ids("house", houses))] if houses else []
    return Fleet.of(pd.concat(parts), synthetic=True)


def _ids(name: str, count: int) -> "pd.Series[str]":
    numbers = pc.utf8_lpad(pa.array(np.arange(1, count + 1)).cast(pa.string()), 4, "0")
    return pd.Series(pd.array(pc.binary_join_element_wise(name, numbers, "-"), dtype="str"))


def _devices(kind: str, count: int, spread: float, seed: int) -> pd.DataFrame:
    devices = pd.DataFrame({"device_id": _ids(kind, count)})
    devices["kind"] = pd.Categorical.from_codes(
        np.full(count, KINDS.index(kind)), dtype=pd.CategoricalDtype(list(KINDS))
    )
    modes = [values for (of, _), values in typical_parameters().items() if of == kind]
    for name in KIND_PARAMETERS:
        if len({values[name] for values in modes}) == 1:
            devices[name] = modes[0][name]
    factors = 1 + spread * np.random.default_rng([seed, KINDS.index(kind)]).uniform(
        -1, 1, (count, len(_VARIED))
    )
    for name, factor in zip(_VARIED, factors.T, strict=True):
        devices[name] = (devices[name] * factor).round(_DECIMALS)
    return devices
