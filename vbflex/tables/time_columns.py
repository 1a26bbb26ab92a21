"""Which columns of a sheet make up its times: a date, a clock or a period's number, and a zone."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import time

import pyarrow as pa
import pyarrow.compute as pc

from vbflex.tables.cells import replaced
from vbflex.tables.columns import Column, Headers
from vbflex.tables.instants import read_time
from vbflex.tables.numbering import LABEL, Counting
from vbflex.tables.sheet import Sheet, mask_of
from vbflex.tables.text import squash
from vbflex.tables.zones import without_zone, zone_named

_DATES = ("date", "fecha", "day", "dia", "deliverydate", "deliveryday", "fechadeentrega")
_CLOCKS: dict[Counting, tuple[str, ...]] = {
    "start": (
        "start",
        "starttime",
        "hourstarting",
        "hourbeginning",
        "from",
        "horainicio",
        "horadeinicio",
        "inicio",
        "desde",
    ),
    "hour": ("time", "hora", "hour", "horas", "hours"),
    "end": (
        *("end", "endtime", "timeend", "hourending", "he", "periodend", "periodending", "intervalend"),
        *("intervalending", "horafin", "horadefin", "horafinal", "fin", "hasta"),
    ),
    "period": (
        "period",
        "periodo",
        "settlementperiod",
        "interval",
        "intervalo",
        "mtu",
        "isp",
        "tramo",
        "franja",
    ),
    "quarter": ("quarter", "quarterhour", "qh", "cuarto", "cuartodehora", "cuartohorario"),
}
_MINUTES = ("minute", "minuto")
_ZONE_HEADER = re.compile(
    r"(time)?zone(name|id)?|tz(name|id|offset)?|zona(horaria)?|huso(horario)?|(utc|gmt|timezone)offset.*"
)
_MIDNIGHT = r"[T ]0?0:00(:00(\.0+)?)?$"
_CLOCK = r"^\d\d?[ABab]?:\d\d"
_DATED = r"\d[-/. ]\w+[-/. ]\d\d|\d{5}"
_HOUR_RANGE = r"^(\d\d?) ?h? ?[-–a] ?\d\d? ?h?$"
_SPREADSHEET_24 = r"^(1900-01-01T00:00:00|1899-12-31T00:00:00|1 day, 0:00:00)$"
_SAMPLE_ROWS = 200


@dataclass(frozen=True)
class TimeParts:
    """How the column headed `title` was put together, from those that the file heads `headers`.

    With `numbered`, each of its cells is a date, a space and a label. `counting` is what the clock's header says.
    """

    title: str
    headers: tuple[str, ...]
    counting: Counting
    numbered: bool = False


def join_time_columns(sheet: Sheet, headers: Headers) -> TimeParts | None:
    """Make one column of a date and its clock or period. Left alone, every row would pass for midnight."""
    columns = [column for column in headers.columns if column.type == "time"]
    if len(columns) != 1:
        return None
    keys = [squash(without_zone(title)) for title in sheet.header]
    times = {at for at, title in enumerate(sheet.header) if Headers(columns).match(title)}
    clocks = [
        (at, counting) for counting, names in _CLOCKS.items() for at, key in enumerate(keys) if key in names
    ]
    clocks.sort(key=lambda clock: _precedence(sheet, *clock))
    date = next((at for at, key in enumerate(keys) if key in _DATES), None)
    if date is None or not clocks:
        return _end_alone(sheet, columns[0], clocks) if not times else None
    days = replaced(sheet.cells[date], _MIDNIGHT, "")
    read = [read_time(text).day_first for text in _sample(days).to_pylist()]
    bare = all(day is None or day.timetz() == time() for day in read)
    dated_elsewhere = any(_any(sheet.cells[at], _DATED) for at in times - {date})
    for clock, counting in clocks:
        alone = bare and not dated_elsewhere and (columns[0].required or clock in times)
        if not (alone or counting == "hour"):
            continue
        cells = _as_clock(sheet.cells[clock]) if bare else sheet.cells[clock]
        if not _any(cells, _CLOCK):
            cells = _as_label(cells)
            # Hours that cannot be read are joined too, so that they are refused and not passed over.
            if not (alone and _any(cells, r"\d" if counting == "hour" else LABEL)):
                continue
        finer = _finer(sheet, keys, days, cells, clock) if alone else None
        if finer is not None:
            cells, counting = _refined(cells, counting, sheet.cells[finer], keys[finer])
        used = [at for at in (date, clock, finer) if at is not None]
        written = tuple(map(sheet.as_written, used))
        kept = clock if clock in times else date
        if alone and columns[0].required:
            sheet.written[columns[0].name], sheet.header[kept] = sheet.as_written(kept), columns[0].name
        # A date whose clock is missing must not pass for midnight.
        sheet.cells[kept] = pc.if_else(pc.equal(cells, ""), "", pc.binary_join_element_wise(days, cells, " "))
        parts = TimeParts(sheet.header[kept], written, counting, not _any(cells, _CLOCK))
        for at in sorted(set(used) - {kept}, reverse=True):
            del sheet.cells[at], sheet.header[at]
        return parts
    return None


def is_time_part(header: str) -> bool:
    """Whether a header may be of a date or a clock alone."""
    return squash(without_zone(header)) in (*_DATES, *_CLOCKS["hour"])


def zone_column(sheet: Sheet, others: Collection[int]) -> int | None:
    """The one of `others` that gives each row's zone. A plain `zone` may as well be a room or a market's area."""
    for at in others:
        key = squash(sheet.header[at])
        if _ZONE_HEADER.fullmatch(key):
            texts = pc.unique(sheet.cells[at][:_SAMPLE_ROWS]).to_pylist()
            named = [
                len(text) > 1 and text.lower() not in ("west", "wet") and zone_named(text)
                for text in texts
                if text
            ]
            if not key.startswith(("zone", "zona")) or key == "zonahoraria" or (named and all(named)):
                return at
    return None


def _precedence(sheet: Sheet, at: int, counting: Counting) -> tuple[bool, ...]:
    """What the user names comes first, then a clock, which leaves less open than a number."""
    cells = sheet.cells[at]
    return (
        sheet.header[at] not in sheet.written,
        not _any(cells, _CLOCK),
        not _any(cells, LABEL),
        counting != "hour",
    )


def _end_alone(sheet: Sheet, column: Column, clocks: list[tuple[int, Counting]]) -> TimeParts | None:
    """A file of periods may give only the time at which each ends."""
    ends = [at for at, counting in clocks if counting == "end"]
    if not (ends and column.required) or any(counting == "start" for _, counting in clocks):
        return None
    written = sheet.as_written(ends[0])
    sheet.written[column.name], sheet.header[ends[0]] = written, column.name
    return TimeParts(column.name, (written,), "end")


def _as_clock(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """`18-19` is the hour from 18:00. A spreadsheet keeps 24:00 as a whole day."""
    if _any(cells, _HOUR_RANGE):
        return replaced(cells, _HOUR_RANGE, r"\1:00-\1:59")
    return replaced(cells, _SPREADSHEET_24, "24:00")


def _as_label(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return replaced(cells, r"[ _]|-([Qq])", r"\1")


def _finer(
    sheet: Sheet, keys: list[str], days: pa.ChunkedArray, hours: pa.ChunkedArray, clock: int
) -> int | None:
    """The column that divides the hours. A tariff's period never changes within one, and so does not."""
    for at, key in enumerate(keys):
        if at == clock or key not in (*_MINUTES, *_CLOCKS["quarter"], *_CLOCKS["period"]):
            continue
        if _any(hours, r":(0[1-9]|[1-5]\d)|[Qq]") or not _any(sheet.cells[at], r"^([Hh]\d+)?[Qq]?\d+$"):
            continue
        rows = pa.table([days, hours, sheet.cells[at]], names=["day", "hour", "part"])
        counts = rows.group_by(["day", "hour"]).aggregate([("part", "count_distinct")])
        if key not in _CLOCKS["period"] or pc.max(counts["part_count_distinct"]).as_py() > 1:
            return at
    return None


def _refined(
    hours: pa.ChunkedArray, counting: Counting, parts: pa.ChunkedArray, key: str
) -> tuple[pa.ChunkedArray, Counting]:
    whole = replaced(hours, ":.*", "")
    if key in _MINUTES:
        return pc.binary_join_element_wise(whole, pc.utf8_lpad(parts, 2, "0"), ":"), counting
    if mask_of(pc.match_substring_regex(parts, r"^([5-9]|\d\d+|[Hh].*)$")).any():  # it counts through the day
        return parts, "quarter"
    counting = "start" if counting == "hour" and _any(hours, _CLOCK) else counting
    return pc.binary_join_element_wise(whole, pc.utf8_ltrim(parts, "Qq"), "Q"), counting


def _any(cells: pa.ChunkedArray, pattern: str) -> bool:
    return bool(mask_of(pc.match_substring_regex(_sample(cells), pattern)).any())


def _sample(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Cells from all through a column. The step is odd, or it could pick only whole hours."""
    return cells[:: len(cells) // _SAMPLE_ROWS | 1]
