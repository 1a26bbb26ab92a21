"""Home Assistant's states and history: a row for each state of each entity, whatever that entity measures."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from vbflex.tables.columns import Column
from vbflex.tables.sheet import Sheet
from vbflex.tables.text import squash
from vbflex.tables.units import SAME, UNITS

_STAMPS = ("last_reported", "last_updated", "last_changed")  # the last ignores a change of attributes
ENTITY_COLUMNS = (Column("entity_id", "text"), Column("last_changed", "text", aliases=_STAMPS))
THERMOSTATS = ("climate", "water_heater", "")

_FIELDS = (
    *("entity_id", "state", *_STAMPS, "current_temperature", "temperature", "hvac_action"),
    *("device_class", "unit_of_measurement", "temperature_unit"),
)
_UNUSED = ("target_temp_high", "target_temp_low", "operation_mode")
_OUTDOORS = r"(?:^|_)(?:outdoors?|outside|exterior|externa|fuera|calle)(?:_|$)"
_NOT_THE_AIR = r"humid|humed|batter|bater|press|presion|dew|rocio|feels|sensacion|apparent|_(?:min|max)"


def as_records(document: Any) -> Any:
    """The API gives one state as a bare object, and a history as a list for each entity."""
    if isinstance(document, dict) and {"entity_id", "state"} <= document.keys():
        return [document]
    if isinstance(document, list) and all(isinstance(states, list) for states in document):
        firsts = [states[0] for states in document if states]
        if firsts and all(isinstance(first, dict) and "entity_id" in first for first in firsts):
            return [state for states in document for state in states]
    return document


def without_group(title: str) -> str:
    """An attribute's own name, in a table that was flattened from the JSON."""
    return title.removeprefix("attributes.")


def is_home_assistant(sheet: Sheet) -> bool:
    """Others use these two headers too, without its stamps or sensors, or beside a `device_id` that is no attribute."""
    titles = {squash(without_group(title)) for title in sheet.header}
    attributed = "deviceid" in titles and sheet.document is not None and _lacks_some(sheet, "deviceid")
    if not {"entityid", "state"} <= titles or ("deviceid" in titles and not attributed):
        return False
    return bool(titles & {"currenttemperature", *map(squash, _STAMPS)}) or any(
        squash(title) == "entityid" and pc.any(pc.starts_with(cells, "sensor.")).as_py()
        for title, cells in zip(sheet.header, sheet.cells, strict=True)
    )


def entity_states(sheet: Sheet) -> pd.DataFrame:
    """The text of each row's fields, with its `time`, and its entity's `domain` and `name`."""
    states = pd.DataFrame("", index=range(len(sheet.lines)), columns=list(_FIELDS), dtype="str")
    fields = {squash(name): name for name in _FIELDS}
    for title, cells in zip(sheet.header, sheet.cells, strict=True):
        # The CSV repeats an attribute's column for each domain.
        if name := fields.get(squash(without_group(title))):
            states[name] = states[name].where(states[name] != "", cells.to_pandas())
    if sheet.document is not None:  # a minimal reply says these only in an entity's first state
        entity = states["entity_id"] = states["entity_id"].replace("", None).ffill().fillna("")
        for name in ("device_class", "unit_of_measurement", "temperature_unit"):
            states[name] = states[name].replace("", None).groupby(entity).ffill().fillna("")
    states["time"] = states[list(_STAMPS)].replace("", None).bfill(axis=1).iloc[:, 0].fillna("").astype("str")
    entity = states["entity_id"].str.lower()
    states["name"] = entity.str.replace(r"^[a-z_]+\.", "", regex=True)
    states["domain"] = entity.str.replace(r"^([a-z_]+)\..*|.*", r"\1", regex=True)
    return states


def added_columns(sheet: Sheet) -> dict[str, "pd.Series[str]"]:
    """The columns beyond Home Assistant's own fields: attributes, or what somebody has added."""
    own = {squash(name) for name in (*_FIELDS, *_UNUSED)}
    return {
        without_group(title): cells.to_pandas()
        for title, cells in zip(sheet.header, sheet.cells, strict=True)
        if title and squash(without_group(title)) not in own
    }


def outdoor_sensors(states: pd.DataFrame) -> "pd.Series[bool]":
    """The rows of the thermometers whose names say that they are outdoors."""
    name = states["name"]
    named = name.str.contains("temp") | (states["device_class"] == "temperature")
    return (
        (states["domain"] == "sensor")
        & named
        & name.str.contains(_OUTDOORS)
        & ~name.str.contains(_NOT_THE_AIR)
    )


def in_unit(values: "pd.Series[str]", units: "pd.Series[str]", family: str, usual: str) -> "pd.Series[str]":
    """Each value in the unit `usual`. One that states no unit is in it, and one in a foreign unit is left empty."""
    wanted, values = UNITS[family][usual], values.copy()
    for written in units[(units != "") & (values != "")].unique():
        rows, unit = units == written, UNITS[family].get(squash(written))
        if unit != wanted:
            numbers = pd.to_numeric(values[rows].str.replace(",", "."), errors="coerce") if unit else np.nan
            times, over, zero = unit or SAME
            millionths = pd.Series((numbers - zero) * times / over * wanted.over * 1e6, values.index[rows])
            # With an exponent and no mark, a number reads the same beside decimal points and commas.
            values[rows] = millionths.map(lambda value: f"{value:.0f}e-6" if np.isfinite(value) else "")
    return values


def common_sheet(sheet: Sheet, columns: Mapping[str, "pd.Series[str]"]) -> Sheet:
    """Columns of text in place of the sheet's own. Their index says which of its rows each came from."""
    table = pd.DataFrame(columns)
    return replace(
        sheet,
        header=list(columns),
        cells=[pa.chunked_array([pa.array(table[title].tolist(), pa.string())]) for title in columns],
        lines=sheet.lines[table.index.to_numpy(np.int64)],
        shared={},
        notes=[note for note in sheet.notes if not note.startswith("Took")],  # its CSV's rows end early
        problems=list(sheet.problems),
    )


def _lacks_some(sheet: Sheet, key: str) -> bool:
    return any(
        squash(title) == key and "" in cells.to_pylist()
        for title, cells in zip(sheet.header, sheet.cells, strict=True)
    )
