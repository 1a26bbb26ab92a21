"""From a fleet snapshot to the engine's arrays, and back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from vbflex.engine.assumptions import Assumptions
from vbflex.engine.devices import Devices, Floats, Indices, State
from vbflex.errors import InputError
from vbflex.fleet.kinds import KIND_PARAMETERS
from vbflex.fleet.snapshot import STATE, Fleet

INDOORS = 0  # the first ambient; the sites follow in order


@dataclass(frozen=True, eq=False)
class FleetModel:
    """The available devices of a fleet. `rows` says where each stands in the snapshot."""

    fleet: Fleet
    devices: Devices
    rows: Indices

    def later(self, state: State, measured_at: datetime) -> Fleet:
        """The snapshot of the same fleet in another state."""
        table = self.fleet.devices.copy(deep=False)
        for name in STATE:
            values = table[name].to_numpy(copy=True)
            values[self.rows] = getattr(state, name)
            table[name] = values
        return replace(self.fleet, devices=table, measured_at=measured_at, warnings=())


def model_fleet(
    fleet: Fleet, assumptions: Assumptions, cooling_season: bool, sites: Sequence[str]
) -> FleetModel:
    """Fill what the snapshot leaves empty. With no `sites` named, one outdoor temperature serves all."""
    table = fleet.devices
    cools = fleet.cools(cooling_season)
    ambient = np.where(table["kind"] == "heat_pump", 1 + site_numbers(fleet, sites), INDOORS)
    rows = np.flatnonzero(table["is_available"])
    rows = rows[np.argsort((2 * ambient + cools)[rows], kind="stable")]

    def column(name: str, default: float = np.nan) -> Floats:
        values = table[name].to_numpy()[rows]
        return np.where(np.isnan(values), default, values)

    devices = Devices(
        cools=cools[rows],
        ambient=ambient[rows],
        **{name: fleet.parameter(name, cooling_season)[rows] for name in KIND_PARAMETERS},
        min_dwell_min=column("min_dwell_min", assumptions.min_dwell_min),
        noise_c_per_sqrt_min=column("noise_c_per_sqrt_min", assumptions.noise_c_per_sqrt_min),
        parameter_error=column("parameter_error", 0) * assumptions.realistic,
        state=State(*(column(name) for name in STATE)),
    )
    return FleetModel(fleet, devices, rows)


def site_numbers(fleet: Fleet, sites: Sequence[str]) -> Indices:
    """Each device's place in `sites`. A device without a site belongs to the first."""
    if not sites:
        return np.zeros(len(fleet), np.int64)
    named = fleet.devices["site"].cat.remove_unused_categories()
    known = [site.casefold() for site in sites]
    if unknown := [name for name in named.cat.categories if name.casefold() not in known]:
        raise InputError(
            f"The fleet names the site {unknown[0]!r}, but the configured sites are {', '.join(sites)}. "
            "Correct the name, or add the site to vbflex.toml."
        )
    numbers = np.array([*(known.index(name.casefold()) for name in named.cat.categories), 0])
    return np.asarray(numbers[named.cat.codes.to_numpy()])


def kind_of(ambient: int, cools: bool) -> str:
    """The kind of the devices in one of the engine's groups."""
    return "heat_pump" if ambient != INDOORS else "fridge" if cools else "water_heater"
