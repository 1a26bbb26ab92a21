"""Home Assistant's entities as devices: its states as a snapshot, and its history as telemetry.

A device is a `climate` or `water_heater` entity, the sensors that are named after it, or both.
"""

from collections.abc import Sequence
from datetime import UTC

import pandas as pd

from vbflex.fleet.columns import FLEET_COLUMNS, MODEL_COLUMNS
from vbflex.fleet.statements import share_temperature_unit
from vbflex.tables import Column
from vbflex.tables.columns import Headers
from vbflex.tables.home_assistant import (
    THERMOSTATS,
    added_columns,
    common_sheet,
    entity_states,
    in_unit,
    outdoor_sensors,
)
from vbflex.tables.layout import Layout
from vbflex.tables.problems import counted, listed, refusal, shown
from vbflex.tables.reading import read_sheet
from vbflex.tables.sheet import Sheet
from vbflex.tables.text import squash

# What may follow a device's name in that of its sensor, the preferred first.
_ENDINGS = {
    "temperature": ("currenttemperature", "watertemperature", "temperature", "temperatura", "temp"),
    "power": ("power", "activepower", "potencia", "currentconsumption", "switch0power", "energypower"),
    "energy": ("energy", "totalenergy", "energytotal", "energia", "switch0energy", "energytoday"),
    "running": ("running", "heating", "cooling", "compressor", "compresor"),
    "switch": ("", "switch", "switch0", "relay", "rele"),
}
_DOMAINS = {"running": "binary_sensor", "switch": "switch"}
_KINDS = {"climate": "heat_pump", "water_heater": "water_heater"}
_SILENT = ("unavailable", "unknown")
_COMMON_ATTRIBUTES = ("device_id", "mode", "model", "control")
_FEWEST_MEANS = 3
_HOLDS = pd.Timedelta(hours=2)  # a state is written only when it changes, so an older one is still true


def holds_devices(sheet: Sheet, ids: Sequence[str]) -> bool:
    """Whether there is a thermostat, or an entity that is named after one of the `ids`."""
    entities = entity_states(sheet).drop_duplicates("entity_id")
    return bool(entities["domain"].isin(THERMOSTATS).any()) or not _owners(entities, ids).empty


def history_sheet(sheet: Sheet, ids: Sequence[str], outdoors: Sequence[str]) -> Sheet:
    """Telemetry of the devices with these `ids`. Those that stand `outdoors` get the outdoor sensor's rows."""
    states = _states(sheet)
    rows = _device_rows(sheet, states, ids)
    means = _hourly_means(states.loc[rows.index])
    rows = rows[~means]
    metered = rows.loc[(rows[["is_on", "power_w", "energy_kwh"]] != "").any(axis=1), "device_id"]
    # A plug's switch stays on while the thermostat rests, so it serves only where nothing else tells.
    relay = (rows["role"] == "switch") & ~rows["device_id"].isin(metered)
    rows["is_on"] = rows["is_on"].mask(relay, states["state"])
    rows = rows[relay | (rows["role"] != "switch")].drop(columns="role").assign(ambient_c="")
    air = states[outdoor_sensors(states)]
    if air["entity_id"].nunique() == 1:
        ambient = air[["time"]].assign(ambient_c=in_unit(air["state"], air["unit_of_measurement"], "c", "c"))
        present = rows.loc[rows["device_id"].isin(outdoors), "device_id"].unique()
        rows = pd.concat([rows, *(ambient.assign(device_id=name) for name in present)]).fillna("")
    rows = rows.rename(columns={"time": "time_utc"})
    filled = [name for name in rows if name in ("time_utc", "temperature_c") or (rows[name] != "").any()]
    found = common_sheet(sheet, {name: rows[name] for name in map(str, filled)})
    if means.any():
        found.notes.append(
            f"Ignored {counted(int(means.sum()), 'hourly mean')} from before Home Assistant's detailed history begins."
        )
    return found


def snapshot_sheet(sheet: Sheet, ids: Sequence[str] | None = None) -> Sheet:
    """Each device's last state. Without the `ids` of a registered fleet, the thermostats are the devices."""
    states, added = _states(sheet), added_columns(sheet)
    thermostats = states["domain"].isin(THERMOSTATS)
    if ids is None and not thermostats.any():
        message = "no entity is a climate or a water_heater. To use plain sensors, register the fleet first."
        raise refusal(sheet.name, message)
    known = states.loc[thermostats, "entity_id"].unique().tolist() if ids is None else ids
    rows, times = _device_rows(sheet, states, known), _times(sheet, states)
    rows = rows.loc[times[rows.index].sort_values(kind="stable", na_position="first").index]
    rows = rows.drop_duplicates(["device_id", "role"], keep="last")
    devices = rows.sort_values("role", key=lambda role: role != "thermostat", kind="stable")
    devices = devices[devices["role"] != "switch"].drop_duplicates("device_id").sort_index()

    def said(name: str) -> "pd.Series[str]":
        values = rows.loc[rows[name] != ""].drop_duplicates("device_id").set_index("device_id")[name]
        return devices["device_id"].map(values).astype("str").fillna("")

    columns = {"device_id": devices["device_id"]}
    columns |= {name: said(name) for name in ("temperature_c", "is_on")}
    out = said("is_available") != ""
    columns["hvac_mode"] = states.loc[devices.index, "state"].where(devices["role"] == "thermostat", "")
    columns["hvac_mode"] = columns["hvac_mode"].mask(out, "unavailable")
    if times.notna().any():
        sensed = rows.loc[rows["role"] != "switch", "device_id"]
        read = devices["device_id"].map(times[sensed.index].groupby(sensed).max())
        read = read.mask(read > times.max() - _HOLDS, times.max())
        columns["measured_at"] = read.dt.strftime("%Y-%m-%dT%H:%M:%SZ").fillna("")
    if outdoor_sensors(states).any():
        sheet.notes.append(
            "The outdoor sensor was not stored. Import its rows as weather, in a file of their own."
        )
    if ids is not None:
        return common_sheet(sheet, columns)

    own, ours = states.loc[devices.index], {column.name for column in (*FLEET_COLUMNS, *MODEL_COLUMNS)}
    if sheet.document is not None:  # any integration's attributes are here too
        added = {title: cells for title, cells in added.items() if title in ours - set(_COMMON_ATTRIBUTES)}
    headers = Headers(FLEET_COLUMNS)
    stated = {match.column.name for title in added if (match := headers.match(title))}
    usual = {
        "kind": own["domain"].map(_KINDS).fillna(""),
        "setpoint_c": own["temperature"],
    }
    columns = {name: cells for name, cells in (columns | usual).items() if name not in stated}
    found = common_sheet(sheet, columns | {title: cells[devices.index] for title, cells in added.items()})
    share_temperature_unit(found)
    if "kind" not in stated and (own["domain"] == "climate").any():
        found.notes.append("Took each climate entity for a heat pump.")
    if "rated_power_kw" not in stated:
        found.notes.append(
            "Home Assistant states no rated power, so each kind's is assumed. Register the fleet to give it."
        )
    return found


def _states(sheet: Sheet) -> pd.DataFrame:
    """With each thermostat's temperatures in °C, where it states their unit."""
    if not len(sheet.lines):
        raise refusal(sheet.name, "the file has a header but no rows.")
    states = entity_states(sheet)
    stated = states["temperature_unit"].where(states["temperature_unit"] != "", states["unit_of_measurement"])
    return states.assign(
        **{name: in_unit(states[name], stated, "c", "c") for name in ("current_temperature", "temperature")}
    )


def _hourly_means(states: pd.DataFrame) -> "pd.Series[bool]":
    """The History panel gives a sensor's long-term statistics for the days whose states have been purged."""
    entity, time = states["entity_id"], states["time"]
    on_the_hour = time.str.contains(r"\d:00:00(?:\.0+)?(?:Z|\+00:00)?$")
    day_and_clock = time.where(time.str.match(r"\d{4}-"))
    first_state = entity.map(day_and_clock[~on_the_hour].dropna().groupby(entity).min())
    means = (states["domain"] == "sensor") & (day_and_clock < first_state.astype("str").fillna(""))
    return means & (means.groupby(entity).transform("sum") >= _FEWEST_MEANS)


def _times(sheet: Sheet, states: pd.DataFrame) -> "pd.Series[pd.Timestamp]":
    stamps = common_sheet(sheet, {"last_changed": states["time"]})
    stamps.layout = Layout(timezone=sheet.layout.timezone)
    return read_sheet(stamps, [Column("last_changed", "time")], zone=UTC).frame["last_changed"]


def _device_rows(sheet: Sheet, states: pd.DataFrame, ids: Sequence[str]) -> pd.DataFrame:
    """The rows of the entities that belong to a device, with each value under the column of its quantity."""
    owners = _owners(states.drop_duplicates("entity_id"), ids)
    if owners.empty:
        entities = states["entity_id"].unique()
        raise refusal(
            sheet.name,
            f"no entity is named after a device of the fleet, such as {shown(ids[0])}. "
            f"The entities are {listed(map(shown, entities), len(entities), 5)}.",
        )
    own = states.join(owners, on="entity_id", how="inner").sort_index()
    state, role, unit = own["state"], own["role"], own["unit_of_measurement"]
    thermostat = role == "thermostat"

    def quantity(name: str, family: str, usual: str) -> "pd.Series[str]":
        return in_unit(state.where(role == name, ""), unit, family, usual)

    def preferred(values: "pd.Series[str]", others: "pd.Series[str]") -> "pd.Series[str]":
        values = values.where(thermostat, "")
        return values.where(own["device_id"].isin(own.loc[values != "", "device_id"]), others)

    word = state.str.lower()
    out = (word.isin(_SILENT) & (role != "energy")) | (thermostat & (word == "off"))
    return own[["device_id", "time", "role"]].assign(
        temperature_c=preferred(own["current_temperature"], quantity("temperature", "c", "c")),
        is_on=preferred(own["hvac_action"], state.where(role == "running", "")),
        power_w=quantity("power", "kw", "w"),
        energy_kwh=quantity("energy", "kwh", "kwh"),
        is_available=out.map({True: "false", False: ""}),
    )


def _owners(entities: pd.DataFrame, ids: Sequence[str]) -> pd.DataFrame:
    """By entity, its `device_id` and its `role`. A device has one entity in each role."""
    exact = set(ids)
    short = pd.Series(list(ids), [squash(name.split(".", 1)[-1]) for name in ids])
    by_name = short[~short.index.duplicated(keep=False)].to_dict()
    found: list[tuple[str, str, str, int]] = []
    for entity, domain, name in entities[["entity_id", "domain", "name"]].itertuples(index=False):
        key = squash(name)
        if domain in THERMOSTATS and (entity in exact or key in by_name):
            found.append(
                (entity, entity if entity in exact else by_name[key], "thermostat", entity not in exact)
            )
        elif domain == "sensor" and entity in exact:
            found.append((entity, entity, "temperature", False))
        for role, endings in _ENDINGS.items():
            found += [
                (entity, by_name[key.removesuffix(ending)], role, rank)
                for rank, ending in enumerate(endings)
                if domain == _DOMAINS.get(role, "sensor")
                and key.endswith(ending)
                and key.removesuffix(ending) in by_name
            ]
    table = pd.DataFrame(found, columns=["entity_id", "device_id", "role", "rank"]).astype({"rank": int})
    table = table.sort_values("rank", kind="stable").drop_duplicates(["device_id", "role"])
    return table.drop_duplicates("entity_id").set_index("entity_id")[["device_id", "role"]]
