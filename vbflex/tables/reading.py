"""From a file of any supported format to a typed table."""

import re
from collections.abc import Callable, Sequence
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from vbflex.tables.cells import Reject, to_flags, to_text, to_words
from vbflex.tables.columns import Column, Headers, Match
from vbflex.tables.delimited import read_delimited
from vbflex.tables.index import name_time_index
from vbflex.tables.naming import check_names, header_score, renamed
from vbflex.tables.numbers import NumberStyle
from vbflex.tables.problems import Problem, TableError, listed, refusal, shown
from vbflex.tables.records import read_json
from vbflex.tables.sheet import OVERFLOW, Mask, Sheet, mask_of, tidy
from vbflex.tables.sources import Source, load
from vbflex.tables.stated_times import StatedTimes
from vbflex.tables.stated_units import StatedUnits
from vbflex.tables.table import Table
from vbflex.tables.text import as_utf8, squash
from vbflex.tables.time_columns import join_time_columns, zone_column
from vbflex.tables.units import ANY_UNIT, UNITS
from vbflex.times import MADRID

_OTHER_FORMATS = {
    (b"\xd0\xcf\x11\xe0",): "an XLS workbook, or one with a password. Save it as XLSX or CSV, without one",
    (
        b"\x1f\x8b",
        b"BZh9",
        b"\xfd7zXZ",
        b"\x28\xb5\x2f\xfd",
        b"7z\xbc\xaf",
        b"Rar!",
    ): "compressed. Unpack it first",
    (b"%PDF",): "a PDF document. Export the table as CSV or XLSX",
    (b"\x89PNG", b"\xff\xd8\xff", b"GIF8"): "a picture. Export the table as CSV or XLSX",
    (b"SQLite format",): "a database. Export the table as CSV or Parquet",
}
_JSON_START = re.compile(rb'\s*(\{\s*["}]|\[\s*([\[\]{"\d]|$))')
_MARKUP_START = re.compile(rb"\s*<(!doctype|html|head|body|table|\?xml)", re.IGNORECASE)


def read_table(
    source: Source,
    columns: Sequence[Column],
    *,
    zone: tzinfo = MADRID,
    series_by: Sequence[str] | None = None,
    check: Callable[[Table], None] | None = None,
) -> Table:
    """Read the wanted columns of a file, or raise one `TableError` that lists its problems.

    Args:
        zone: where times without an offset are, unless the file or its `Layout` states a zone.
        series_by: says that the rows are time series in order, one for each value of these columns, or a
            single one for `()`. The hour that autumn repeats is then told apart by order, not refused.
        check: the caller's own checks, through `Table.reject`, so that they are listed with the others.
            Cells that could not be read are missing when it runs.
    """
    return read_sheet(open_sheet(source, columns), columns, zone=zone, series_by=series_by, check=check)


def read_sheet(
    sheet: Sheet,
    columns: Sequence[Column],
    *,
    zone: tzinfo = MADRID,
    series_by: Sequence[str] | None = None,
    check: Callable[[Table], None] | None = None,
) -> Table:
    """`read_table`, for a file that is already open."""
    table = convert(sheet, columns, zone=zone, series_by=series_by)
    pa.default_memory_pool().release_unused()  # Arrow would keep the text's memory from NumPy
    if check:
        check(table)
    table.raise_problems()
    return table


def open_sheet(source: Source, columns: Sequence[Column]) -> Sheet:
    """The first half of `read_table`, for readers that must look at a file before they know what it is."""
    upload, headers = load(source), Headers(columns)
    name, layout = upload.name, upload.layout
    score = header_score(headers, layout)
    for marks, what in _OTHER_FORMATS.items():
        if upload.content.startswith(marks):
            raise refusal(name, f"the file is {what}.")
    if upload.content.startswith(b"PK\x03\x04"):
        from vbflex.tables.workbook import read_workbook  # openpyxl is slow to import

        return renamed(tidy(read_workbook(upload, score)), headers, layout)
    if upload.content.startswith(b"PAR1\x15"):
        from vbflex.tables.parquet import read_parquet

        return renamed(tidy(read_parquet(upload)), headers, layout)
    utf8 = as_utf8(upload.content, name)
    del upload  # a large file's bytes are freed as soon as each form of them has served
    if _MARKUP_START.match(utf8):
        raise refusal(name, "the file is a web page or XML, not a table. Download or export it again.")
    sheet = read_json(name, utf8, score) if _JSON_START.match(utf8) else read_delimited(name, utf8, score)
    del utf8
    return renamed(tidy(sheet), headers, layout)


def convert(
    sheet: Sheet,
    columns: Sequence[Column],
    *,
    zone: tzinfo = MADRID,
    series_by: Sequence[str] | None = None,
    read_apart: str | None = None,
) -> Table:
    """The second half of `read_table`. It uses up `sheet`, and leaves the cells' problems in the table.

    `read_apart` is the header of a column that the caller reads itself, so it is not noted as ignored.
    """
    headers = Headers(columns)
    check_names(sheet, headers, read_apart)
    parts = join_time_columns(sheet, headers)
    _spread_shared_values(sheet, headers)
    name_time_index(sheet, headers)
    matches, problems = headers.assign(sheet.header, sheet.header_line)
    if problems:
        raise TableError(sheet.name, problems, place=sheet.place)
    _take_units_row(sheet, matches)
    if not len(sheet.lines):
        raise refusal(sheet.name, "the file has a header but no rows.")
    table = Table(sheet.name, pd.DataFrame(index=range(len(sheet.lines))), sheet.lines, sheet.place)
    table.notes, table.problems = sheet.notes, sheet.problems
    others = [at for at, title in enumerate(sheet.header) if at not in matches and title != read_apart]
    units = StatedUnits(sheet, matches, others)
    timed = any(match.column.type == "time" for match in matches.values())
    times = StatedTimes(sheet, table, zone, parts, zone_column(sheet, others) if timed else None)
    _pass_over_others(sheet, set(others) - units.columns - {times.zones_at}, table)

    numeric = [sheet.cells[at] for at, match in matches.items() if match.column.type == "number"]
    style = NumberStyle(numeric, sheet.delimiter)
    # Times come last, since the columns of `series_by` settle the repeated hour.
    for at, (column, _, _) in sorted(matches.items(), key=lambda item: item[1].column.type == "time"):
        cells, faulty = sheet.cells[at], np.zeros(len(table), bool)
        table.headers[column.name] = sheet.as_written(at)
        reject = _rejecter(table, column.name, cells, faulty)
        values: Any
        match column.type:
            case "text":
                values = to_text(cells, column)
            case "flag":
                values = to_flags(cells, column, reject)
            case "word":
                values = to_words(cells, column, reject)
            case "number":
                values = units.numbers(at, style, reject)
            case "time":
                series = None if series_by is None else table.frame.filter(list(series_by))
                values = times.read(at, column, series, reject)
        table.frame[column.name] = pd.Series(values, copy=False)
        if column.required and not column.gaps:
            empty = table.frame[column.name].isna().to_numpy() & ~faulty
            table.reject(empty, column.name, f"{column.name} is empty. Fill it in, or remove the row.")
    sheet.cells.clear()
    return table


def _rejecter(table: Table, column: str | None, cells: pa.ChunkedArray, faulty: Mask) -> Reject:
    """Each cell gets one problem at most; `faulty` marks those that have one."""
    label = "the cell past the header's end" if column is None else table.headers[column]

    def reject(rows: Mask, cause: str | Callable[[int], str]) -> None:
        def message(row: int) -> str:
            cell, why = shown(cells[row].as_py()), cause if isinstance(cause, str) else cause(row)
            return f"{label if label.isprintable() else column} is {cell}, {why}"

        table.reject(rows & ~faulty, column, message)
        faulty[rows] = True

    return reject


def _pass_over_others(sheet: Sheet, others: set[int], table: Table) -> None:
    """Note the columns that are not used. Cells under a header's trailing commas mean a shifted row."""
    last_titled = max(at for at, title in enumerate(sheet.header) if title)
    ignored = []
    for at, (title, cells) in enumerate(zip(sheet.header, sheet.cells, strict=True)):
        if at not in others:
            continue
        filled = mask_of(pc.not_equal(cells, ""))
        if at > last_titled and sheet.delimiter == ",":
            _rejecter(table, None, cells, np.zeros_like(filled))(filled, OVERFLOW)
        elif title or filled.any():
            ignored.append(shown(sheet.as_written(at), 40) if title else f"number {at + 1} (no header)")
    if ignored:
        table.notes.append(
            f"Ignored the column{'s' * (len(ignored) > 1)} {listed(ignored, len(ignored), 30)}."
        )


def _take_units_row(sheet: Sheet, matches: dict[int, Match]) -> None:
    """Read a first row that holds only units as part of the header."""
    if not len(sheet.lines):
        return
    written = {at: sheet.cells[at][0].as_py() for at in matches}
    units = {at: key for at, text in written.items() if (key := squash(text))}
    if not units or not all(key in ANY_UNIT and matches[at].column.unit for at, key in units.items()):
        return
    for at, key in units.items():
        column, suffix, _ = matches[at]
        family = UNITS[column.unit or ""]
        if key not in family or family.get(suffix, family[key]) != family[key]:
            message = f"the unit {shown(written[at])} does not fit the column {shown(sheet.header[at])}."
            raise TableError(
                sheet.name, [Problem(int(sheet.lines[0]), column.name, message)], place=sheet.place
            )
        matches[at] = matches[at]._replace(suffix=key)
    sheet.cells, sheet.lines = [cells[1:] for cells in sheet.cells], sheet.lines[1:]


def _spread_shared_values(sheet: Sheet, headers: Headers) -> None:
    """Give every record what a JSON document states once, as in {"measured_at": ..., "devices": [...]}."""
    present = {match.column.name for title in sheet.header if (match := headers.match(title))}
    for key, value in sheet.shared.items():
        match = headers.match(key)
        if match and match.column.name not in present and not match.column.required and value.isprintable():
            present.add(match.column.name)
            sheet.header.append(key)
            sheet.cells.append(pa.chunked_array([pa.repeat(value[:200].strip(), len(sheet.lines))]))
