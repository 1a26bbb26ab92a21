"""From a fleet snapshot to the engine's arrays, and back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from vbflex.engine.assumptions import Assumptions
from vbflex.engine.confidence import trials_and_failures
from vbflex.engine.devices import Devices, Floats, Indices, State
from vbflex.engine.layout import INDOORS
from vbflex.engine.models import MODELS as ENGINE_MODELS
from vbflex.errors import InputError
from vbflex.fleet.kinds import KIND_PARAMETERS, MODELS, model_defaults
from vbflex.fleet.lists import LIST_LENGTHS, distinct_lists
from vbflex.fleet.model_error import BLOCKS, ERROR_COLUMNS, LEADS_MIN, WATCHED_MIN, ModelError, by_lead
from vbflex.fleet.snapshot import MODEL_PARAMETERS, STATE, UNSEEN, Fleet

WATCHED = "watched_every_min"  # among the unseen: how far apart the readings behind a device's estimates were

_SMALL_FLEET, _SMALL_FLEET_TRIALS = 1000, 1000
_WEEK = np.repeat([5 / 7, 2 / 7], 24).astype(np.float32)


@dataclass(frozen=True, eq=False)
class FleetModel:
    """The available devices of a fleet. `rows` says where each stands in the snapshot."""

    fleet: Fleet
    devices: Devices
    rows: Indices

    def later(self, state: State, measured_at: datetime) -> Fleet:
        """The snapshot of the same fleet in another state."""
        table = self.fleet.without_unseen().devices.copy(deep=False)
        for name in STATE:
            values = table[name].to_numpy(copy=True)
            values[self.rows] = getattr(state, name)
            table[name] = values
        moved = replace(self, fleet=replace(self.fleet, devices=table, measured_at=measured_at, warnings=()))
        watched = {WATCHED: np.full(len(self.rows), float(WATCHED_MIN))} if state.unseen else {}
        return moved.knowing({**state.unseen, **watched})

    def knowing(self, unseen: dict[str, Floats]) -> Fleet:
        """The snapshot with these states, which no sensor sees, for the available devices."""
        columns = {UNSEEN + name: np.full(len(self.fleet), np.nan) for name in unseen}
        for name, values in unseen.items():
            columns[UNSEEN + name][self.rows] = values
        return replace(self.fleet, devices=self.fleet.devices.assign(**columns))

    def error(self) -> ModelError | None:
        """The error that calibration measured. Every device's is taken to come at once."""
        table, power_kw = self.fleet.devices, self.devices.rated_power_kw
        if not (len(self.rows) and all(name in table for name in ERROR_COLUMNS)):
            return None
        watched_min = np.nan_to_num(self.devices.state.known(WATCHED), nan=np.inf)
        shares = np.zeros((len(ERROR_COLUMNS), len(LEADS_MIN), BLOCKS))
        for total, name in zip(shares, ERROR_COLUMNS, strict=True):
            lists, which = distinct_lists(table[name], name)
            for every in np.unique(watched_min):
                alike_kw = np.bincount(
                    which[self.rows] % len(lists), power_kw * (watched_min == every), len(lists)
                )
                total += np.tensordot(alike_kw / power_kw.sum(), by_lead(np.nan_to_num(lists), every), 1)
        return ModelError(shares.round(7)) if shares.any() else None


def assumptions_for(fleet: Fleet, assumptions: Assumptions) -> Assumptions:
    """With more trials than the fewest for a small fleet of tanks or houses, unless their number is set.

    Its luck with showers and cycles is as large as its flexibility, so the one worst trial would leave it nothing.
    More trials may have a few failures, which shows the same risk with the same confidence.
    """
    available = fleet.devices["is_available"].to_numpy()
    small = available.sum() <= _SMALL_FLEET and (available & ~fleet.of_model("rc")).any()
    if assumptions.trials or not (small and assumptions.uncertain_model):
        return assumptions
    return replace(assumptions, trials=max(_SMALL_FLEET_TRIALS, trials_and_failures(assumptions)[0]))


def model_fleet(
    fleet: Fleet, assumptions: Assumptions, cooling_season: bool, sites: Sequence[str]
) -> FleetModel:
    """Fill what the snapshot leaves empty. With no `sites` named, one outdoor temperature serves all."""
    table = fleet.devices
    cools = fleet.cools(cooling_season)
    ambient = np.where(table["kind"] == "heat_pump", 1 + site_numbers(fleet, sites), INDOORS)
    names = [model.name for model in ENGINE_MODELS]
    model = np.array([names.index(name) for name in MODELS], np.int8)[fleet.model_numbers]
    rows = np.flatnonzero(table["is_available"])
    rows = rows[np.argsort(((2 * ambient + cools) * len(MODELS) + model)[rows], kind="stable")]

    def column(name: str, default: float = np.nan) -> Floats:
        values = fleet.parameter(name, cooling_season)[rows]
        return np.where(np.isnan(values), default, values)

    unseen = {name.removeprefix(UNSEEN): column(name) for name in table.columns if name.startswith(UNSEEN)}
    dwell_min = column("min_dwell_min", assumptions.min_dwell_min)
    devices = Devices(
        cools=cools[rows],
        ambient=ambient[rows],
        **{name: column(name) for name in KIND_PARAMETERS},
        min_dwell_min=np.maximum(dwell_min, _rest_min(fleet, assumptions)[rows]),
        noise_c_per_sqrt_min=column("noise_c_per_sqrt_min", assumptions.noise_c_per_sqrt_min),
        parameter_error=column("parameter_error", 0) * assumptions.uncertain_model,
        state=State(column("temperature_c"), column("is_on"), column("minutes_since_switch"), unseen),
        model=model[rows],
        cut=fleet.cut[rows],
        hold_off_min=column("hold_off_min", 0),
        own=_own_parameters(fleet, rows, cooling_season) | {"timer_min": dwell_min},
    )
    return FleetModel(fleet, devices, rows)


def _rest_min(fleet: Fleet, assumptions: Assumptions) -> Floats:
    """How long the controller must leave each device alone after any switch, to keep within its cap."""
    rest_min = np.zeros(len(fleet))
    for kind, switches in assumptions.switches_per_day.items():
        rest_min[(fleet.devices["kind"] == kind).to_numpy()] = np.ceil(24 * 60 / switches)
    return rest_min


def _own_parameters(fleet: Fleet, rows: Indices, cooling_season: bool) -> dict[str, np.ndarray]:
    own: dict[str, np.ndarray] = {}
    for model in filter(fleet.has, MODEL_PARAMETERS):
        for name in MODEL_PARAMETERS[model]:
            if name in LIST_LENGTHS:
                lists, which = distinct_lists(fleet.texts(name, str(model_defaults(model)[name])), name)
                own[name] = lists.take(which[rows], axis=0)
                if name == "draw_profile":
                    daily_sum = (lists * _WEEK).sum(axis=1)[which[rows]]
            else:
                own[name] = fleet.parameter(name, cooling_season)[rows]
    if "draw_profile" in own:
        profile = own.pop("draw_profile")
        profile *= (own.pop("draws_l_per_day") / daily_sum)[:, None]
        own["draws_l"] = profile
    return own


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
