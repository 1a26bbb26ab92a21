"""The device models. To add one, write its file and list it here."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vbflex.engine.compiler import inlined
from vbflex.engine.devices import Devices, Floats, State
from vbflex.engine.layout import Packed, Tile, Work
from vbflex.engine.models.house import HOUSE
from vbflex.engine.models.interface import Model, TileFunction
from vbflex.engine.models.rc import RC
from vbflex.engine.models.tank import TANK

MODELS = (RC, TANK, HOUSE)


def stored_energy_kwh(devices: Devices, state: State) -> float:
    """The electricity that the heat or cold in these devices stands for. Only differences have a meaning."""
    total_kwh, devices = 0.0, replace(devices, state=state)
    for number in np.unique(devices.model):
        some = devices.where(devices.model == number)
        total_kwh -= float((some.sign * MODELS[number].heat_kwh(some) / some.cop).sum())
    return total_kwh


def running_power_kw(devices: Devices, ambient_c: Floats) -> Floats:
    """What each device draws when it runs, with a temperature for each ambient."""
    power_kw = np.empty(len(devices))
    for number in np.unique(devices.model):
        some = devices.where(members := devices.model == number)
        power_kw[members] = MODELS[number].running_power_kw(some, ambient_c[some.ambient])
    return power_kw


def _by_model(part: str, models: Sequence[Model] = MODELS) -> TileFunction:
    """A compiled function that hands each tile to that part of its own model."""
    own: TileFunction = getattr(models[0], part)
    if len(models) == 1:
        return own
    number, others = MODELS.index(models[0]), _by_model(part, models[1:])

    def choose(devices: Packed, work: Work, tile: Tile) -> None:
        if tile.model == number:
            own(devices, work, tile)
        else:
            others(devices, work, tile)

    return inlined(choose)


thermostat, endurance, step = (_by_model(part) for part in ("thermostat", "endurance", "step"))
