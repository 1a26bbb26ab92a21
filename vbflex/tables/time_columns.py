"""Which columns of a sheet make up its times: a date, a clock or a period's number, and a zone."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import time

import pyarrow as pa
import pyarrow.compute as pc

from vbflex.tables.cells import replaced, sample, some_match
from vbflex.tables.clocks import as_clock, as_label
from vbflex.tables.columns import Column, Headers
from vbflex.tables.instants import read_time
from vbflex.tables.numbering import LABEL, Counting
from vbflex.tables.sheet import Sheet, mask_of
from vbflex.tables.text import squash
from vbflex.tables.time_headers import DATE_PARTS, DATES, MINUTES, counting_of, key_of
from vbflex.tables.zones import zone_named

_ZONE_HEADER = re.compile(
    r"(time)?zone(name|id)?|tz(name|id|offset)?|zona(horaria)?|huso(horario)?|(utc|gmt|timezone)offset.*"
)
_MIDNIGHT = r"[T ]0?0:00(:00(\.0+)?)?$"
_CLOCK = r"^\d\d?[ABab]?:\d\d"
_DATED = r"\d[-/. ](\d\d?|\pL{3,})[-/. ]\d\d|^\d{5}"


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
    if columns[0].required:
        _join_date_parts(sheet, Headers(columns))
    times = {at for at, title in enumerate(sheet.header) if Headers(columns).match(title)}
    clocks = [(at, counting) for at, title in enumerate(sheet.header) if (counting := counting_of(title))]
    clocks.sort(key=lambda clock: _precedence(sheet, *clock))
    date = _date_column(sheet, clocks)
    if date is None or not clocks:
        return _whole_times(sheet, columns[0], clocks) if not times else None
    days = replaced(sheet.cells[date], _MIDNIGHT, "")
    read = [read_time(text).day_first for text in sample(days).to_pylist()]
    bare = all(day is None or day.timetz() == time() for day in read)
    dated_elsewhere = any(some_match(sheet.cells[at], _DATED) for at in times - {date})
    for clock, counting in clocks:
        alone = bare and not dated_elsewhere and (columns[0].required or clock in times)
        if clock == date or not (alone or counting == "hour"):
            continue
        cells = as_clock(sheet.cells[clock]) if bare else sheet.cells[clock]
        if mask_of(pc.equal(cells, "25:00")).any():  # no clock shows it: these count the hours that pass
            cells, counting = replaced(cells, r"^(\d+):00$", r"\1"), "end"
        if not some_match(cells, _CLOCK):
            cells, counting = as_label(cells, counting)
            # Hours that cannot be read are joined too, so that they are refused and not passed over.
            if not (alone and some_match(cells, r"\d" if counting == "hour" else LABEL)):
                continue
        finer = _finer(sheet, days, cells, clock) if alone else None
        if finer is not None:
            cells, counting = _refined(cells, counting, sheet.cells[finer], key_of(sheet.header[finer]))
        if counting == "hour" and counting_of(sheet.as_written(clock)) == "end":
            counting = "end"
        used = [at for at in (date, clock, finer) if at is not None]
        written = tuple(map(sheet.as_written, used))
        kept = clock if clock in times else date
        if alone and columns[0].required:
            sheet.written[columns[0].name], sheet.header[kept] = sheet.as_written(kept), columns[0].name
        # A date whose clock is missing must not pass for midnight.
        sheet.cells[kept] = pc.if_else(pc.equal(cells, ""), "", pc.binary_join_element_wise(days, cells, " "))
        parts = TimeParts(sheet.header[kept], written, counting, not some_match(cells, _CLOCK))
        sheet.drop(set(used) - {kept})
        return parts
    return _whole_times(sheet, columns[0], clocks) if bare and times <= {date} else None


def zone_column(sheet: Sheet, others: Collection[int]) -> int | None:
    """The one of `others` that gives each row's zone. A plain `zone` may as well be a room or a market's area."""
    for at in others:
        key = squash(sheet.header[at])
        if key in ("offset", "desfase") and some_match(sheet.cells[at], r"^[-+]\d\d:[03]0$"):
            return at
        if _ZONE_HEADER.fullmatch(key):
            texts = pc.unique(sample(sheet.cells[at])).to_pylist()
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
        key_of(sheet.header[at]) == "hr",  # also the relative humidity, in Spanish
        not some_match(cells, _CLOCK),
        not some_match(cells, LABEL),
        counting != "hour",
        counting != "start",
        counting != "end",
    )


def _join_date_parts(sheet: Sheet, times: Headers) -> None:
    """Make one date of a year, a month and a day, if the file has no other."""
    keys = [key_of(title) for title in sheet.header]
    places = [at for names in DATE_PARTS for at in [at for at, key in enumerate(keys) if key in names][:1]]
    if len(places) < len(DATE_PARTS) or not some_match(sheet.cells[places[0]], r"^\d{4}([.,]0+)?$"):
        return
    if any(
        times.match(title) and some_match(sheet.cells[at], _DATED) for at, title in enumerate(sheet.header)
    ):
        return
    parts = [replaced(sheet.cells[at], r"[.,]0+$", "") for at in places]
    sheet.cells[places[-1]] = pc.binary_join_element_wise(*parts, "-")
    sheet.written["date"], sheet.header[places[-1]] = sheet.as_written(places[-1]), "date"
    sheet.drop(places[:-1])


def _date_column(sheet: Sheet, clocks: list[tuple[int, Counting]]) -> int | None:
    """A `day` may be a weekday's name, and a `start date` may be a date alone."""
    named = [at for at, title in enumerate(sheet.header) if key_of(title) in DATES]
    edge = "start" if any(counting == "start" for _, counting in clocks) else "end"
    edges = [at for at, counting in clocks if counting == edge and not _has_clocks(sheet.cells[at])]
    dated = [at for at in (*named, *edges) if some_match(sheet.cells[at], _DATED)]
    return next(iter(dated or [at for at in named if key_of(sheet.header[at]) != "data"]), None)


def _has_clocks(times: pa.ChunkedArray) -> bool:
    """A workbook writes a date as its midnight."""
    return some_match(replaced(sample(times), _MIDNIGHT, ""), ":")


def _whole_times(sheet: Sheet, column: Column, clocks: list[tuple[int, Counting]]) -> TimeParts | None:
    """A file of periods may give only the times at which each starts, or else ends."""
    dated = [clock for clock in clocks if some_match(sheet.cells[clock[0]], _DATED)]
    if not (dated and column.required):
        return None
    at, counting = min(
        dated, key=lambda clock: (sheet.header[clock[0]] not in sheet.written, clock[1] == "end")
    )
    written = sheet.as_written(at)
    sheet.written[column.name], sheet.header[at] = written, column.name
    return TimeParts(column.name, (written,), counting)


def _finer(sheet: Sheet, days: pa.ChunkedArray, hours: pa.ChunkedArray, clock: int) -> int | None:
    """The column that divides the hours. A tariff's period never changes within one, nor a year's quarter in a day."""
    for at, title in enumerate(sheet.header):
        counting = counting_of(title)
        if at == clock or not (key_of(title) in MINUTES or counting in ("quarter", "period")):
            continue
        if some_match(hours, r":(0[1-9]|[1-5]\d)|[Qq]") or not some_match(
            sheet.cells[at], r"^([Hh]\d+)?[Qq]?\d+$"
        ):
            continue
        rows = pa.table([days, hours, sheet.cells[at]], names=["day", "hour", "part"])
        within = ["day", "hour"] if counting == "period" else ["day"]
        counts = rows.group_by(within).aggregate([("part", "count_distinct")])
        doubtful = counting == "period" or (key_of(title) == "quarter" and len(counts) < len(rows))
        if not doubtful or pc.max(counts["part_count_distinct"]).as_py() > 1:
            return at
    return None


def _refined(
    hours: pa.ChunkedArray, counting: Counting, parts: pa.ChunkedArray, key: str
) -> tuple[pa.ChunkedArray, Counting]:
    whole = replaced(hours, ":.*", "")
    if key in MINUTES:
        return pc.binary_join_element_wise(whole, pc.utf8_lpad(parts, 2, "0"), ":"), counting
    if mask_of(pc.match_substring_regex(parts, r"^([5-9]|\d\d+|[Hh].*)$")).any():  # it counts through the day
        return parts, "quarter"
    counting = "start" if counting == "hour" and some_match(hours, _CLOCK) else counting
    return pc.binary_join_element_wise(whole, pc.utf8_ltrim(parts, "Qq"), "Q"), counting
