"""What a thermostat's export says in columns that are not ours, and that changes the meaning of those that are."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from vbflex.fleet.checks import Mask, named
from vbflex.fleet.columns import CURRENT_TEMPERATURE, MODE_WORDS, UNAVAILABLE_WORDS
from vbflex.fleet.kinds import MODES
from vbflex.tables import Column, Table
from vbflex.tables.cells import distinct
from vbflex.tables.columns import Headers
from vbflex.tables.home_assistant import without_group
from vbflex.tables.reading import read_sheet
from vbflex.tables.sheet import Sheet, mask_of
from vbflex.tables.text import squash

_STATE = re.compile(
    r"(device|thermostat|connection|connectivity|link|network|online)?(state|status)|estado(de)?(conexion)?|lwt"
)
_MODES = ("hvacmode", "systemmode", "operationmode", "mode", "modo")
_LINKS = (
    *("availability", "disponibilidad", "online", "isonline", "connected", "isconnected", "connection"),
    *("reachable", "conectado", "conexion", "enlinea", "available", "disponible", "enabled", "habilitado"),
)
_ABSENCES = ("offline", "isoffline", "unavailable", "disabled", "optout", "optedout")
_NO, _YES = ("false", "0", "no", "falso", "off"), ("true", "1", "yes", "si", "verdadero")
_RUNNING_MODES = (
    *("heat", "cool", "auto", "heatcool", "eco", "electric", "performance", "heatpump", "highdemand"),
    *("calor", "frio", "automatico"),
)
_STOPPED_MODES = ("off", "fanonly", "dry", "apagado", "apagada", "ventilacion")
_UNSET_CLOCK = (
    r"^(\d{1,7}$|0+$|(000[01]|9999)-)"  # seconds since a restart, or a database's least or greatest date
)
_UNSET_CLOCK_S = 0.0

_CURRENT = Headers([Column("current_temperature_c", "number", "c", CURRENT_TEMPERATURE)])
_PLAIN = Headers([Column("temperature_c", "number", "c", ("temperatura", "temp"))])


def read_devices(
    sheet: Sheet,
    columns: Sequence[Column],
    zone: tzinfo,
    check: Callable[[Table], None],
    series_by: Sequence[str] | None = None,
) -> Table:
    """`read_sheet`, obeying a target temperature, an availability and a mode that other columns state."""
    headers, lines = Headers(columns), pd.Index(sheet.lines)
    sheet.header = [without_group(title) for title in sheet.header]
    _name_target(sheet, headers)
    out, modes = _take_states(sheet, headers)
    unset = _take_unset_clocks(sheet, headers)

    def obey(table: Table) -> None:
        rows = lines.get_indexer(pd.Index(table.lines)) if lines.is_unique else np.arange(len(table))
        if out.any():
            table.frame["is_available"] = np.where(out[rows], 0.0, table.numbers("is_available"))
            if "setpoint_c" in table:  # one that is switched off may show 0, or its frost guard's
                table.frame["setpoint_c"] = table.frame["setpoint_c"].mask(out[rows])
            if series_by is None:
                table.notes.append(f"Left out {named(table, out[rows])} reported as unavailable or off.")
        if "kind" in table and (modes >= 0).any():
            pumps = (table.frame["kind"] == "heat_pump").to_numpy()
            stated = pd.Series(pd.Categorical.from_codes(np.where(pumps, modes[rows], -1), pd.Index(MODES)))
            table.frame["mode"] = table.frame["mode"].fillna(stated) if "mode" in table else stated
        if unset.any():
            table.frame.loc[unset[rows], "measured_at"] = pd.Timestamp(_UNSET_CLOCK_S, tz="UTC")
        check(table)

    return read_sheet(sheet, columns, zone=zone, series_by=series_by, check=obey)


def _name_target(sheet: Sheet, headers: Headers) -> None:
    """Beside a current temperature, a plain one is the target. Only our own `temperature_c` is a reading."""
    current = next((match for title in sheet.header if (match := _CURRENT.match(title))), None)
    if current is None:
        return
    has_target = any((m := headers.match(title)) and m.column.name == "setpoint_c" for title in sheet.header)
    for at, title in reversed(list(enumerate(sheet.header))):
        if (plain := _PLAIN.match(title)) and (title != "temperature_c" or current.suffix == "c"):
            if has_target or not headers.match("setpoint_c"):
                del sheet.header[at], sheet.cells[at]
            else:
                sheet.header[at], has_target = f"setpoint_{plain.suffix or current.suffix}".rstrip("_"), True
                share_temperature_unit(sheet)
                sheet.notes.append(
                    f"Took the column {title!r} as the set point, beside the current temperature."
                )


def share_temperature_unit(sheet: Sheet) -> None:
    """A thermostat gives its target in the unit of its reading, whether the user or a column states that."""
    sheet.header = ["unit" if squash(title) == "temperatureunit" else title for title in sheet.header]
    given = [unit for name, unit in sheet.layout.units.items() if _PLAIN.match(name)]
    if given and any(title.startswith("setpoint") for title in sheet.header):
        sheet.layout = replace(sheet.layout, units={"setpoint_c": given[0], **sheet.layout.units})


def _take_states(sheet: Sheet, headers: Headers) -> tuple[Mask, np.ndarray]:
    """The rows that are said to be out of reach or switched off, and each row's place in `MODES`, or −1."""
    out, modes = np.zeros(len(sheet.lines), bool), np.full(len(sheet.lines), -1, np.int8)
    gone = [squash(word) for word in UNAVAILABLE_WORDS]
    for at, title in reversed(list(enumerate(sheet.header))):
        key, is_ours = squash(re.sub(r".*\.", "", title)), headers.match(title) is not None
        is_state = _STATE.fullmatch(key) is not None
        if not is_state and key not in (*_MODES, *_LINKS, *_ABSENCES, "hvacaction", "ison"):
            continue
        texts, rows = distinct(sheet.cells[at])
        words = np.array([squash(text) for text in texts.to_pylist()], object)
        is_mode = key in _MODES or (is_state and np.isin(words, _RUNNING_MODES).any() and "on" not in words)
        if key == "ison" or (key in _LINKS and is_ours and _is_only(sheet, headers, title)):
            negatives = []
        elif key in _ABSENCES:
            negatives = list(_YES)
        elif key in _LINKS:
            negatives = [*gone, *_NO]
        elif is_mode:
            negatives = [*gone, *_STOPPED_MODES, *["unknown"] * (not is_ours)]
        else:
            negatives = [*gone, *["off"] * (key == "hvacaction")]
        said = np.isin(words, negatives)
        out |= said[rows]
        if is_ours and is_mode:
            sheet.cells[at] = pc.if_else(pa.array(said[rows]), "", sheet.cells[at])
            continue
        for number, mode in enumerate(MODES):
            modes[np.isin(words, [mode, *map(squash, MODE_WORDS[mode])])[rows]] = number
        if (said.any() or is_mode) and not is_ours:
            del sheet.header[at], sheet.cells[at]
    return out, modes


def _is_only(sheet: Sheet, headers: Headers, title: str) -> bool:
    """Whether no other header gives the same column, so that this one is read in the ordinary way."""
    names = [match.column.name for other in (title, *sheet.header) if (match := headers.match(other))]
    return names.count(names[0]) == 2


def _take_unset_clocks(sheet: Sheet, headers: Headers) -> Mask:
    """The rows of a snapshot whose device has lost the time, as after a power cut, if they are the fewer."""
    for at, title in enumerate(sheet.header):
        if (match := headers.match(title)) and match.column.name == "measured_at":
            unset = mask_of(pc.match_substring_regex(sheet.cells[at], _UNSET_CLOCK))
            if 0 < unset.sum() <= len(unset) / 2:
                sheet.cells[at] = pc.if_else(pa.array(unset), "", sheet.cells[at])
                return unset
    return np.zeros(len(sheet.lines), bool)
