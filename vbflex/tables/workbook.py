"""XLSX workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import chain, islice
from typing import Any

import openpyxl

from vbflex.tables.numbers import beyond_doubt
from vbflex.tables.problems import TableError, refusal, shown
from vbflex.tables.sheet import HEADER_SEARCH_ROWS, Row, Score, Sheet, find_header, sheet_of_rows
from vbflex.tables.sources import Upload, check_size

MAX_UNPACKED_BYTES = 200_000_000
_MAX_ROWS = 1_048_576  # Excel's own
_MAX_CELLS = 30_000_000  # with the empty ones, which cost time but no space in the file
_FORMULA_WITHOUT_VALUE = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


def read_workbook(upload: Upload, score: Score) -> Sheet:
    """The one visible sheet that has the wanted columns."""
    with _damage_named(upload.name):
        head, rest = _best_worksheet(upload, score)
        _, at = find_header(head, score)
        line, header = head[at]
        # A cell beside the table is a note, not a sign of a misplaced separator as it is in CSV.
        rows = ((number, cells[: len(header)]) for number, cells in chain(head[at + 1 :], rest))
        sheet = sheet_of_rows(upload.name, header, rows)
    return replace(
        sheet, header_line=line, above=[cells for _, cells in head[:at]], delimiter="", place="row"
    )


def workbook_rows(upload: Upload, score: Score) -> list[Row]:
    with _damage_named(upload.name):
        return list(chain(*_best_worksheet(upload, score)))


def _best_worksheet(upload: Upload, score: Score) -> tuple[list[Row], Iterator[Row]]:
    uncalculated = _inspect(upload)
    values = _worksheets(upload, data_only=True)
    formulas = _worksheets(upload, data_only=False) if uncalculated else [None] * len(values)
    found = []
    for worksheet, twin in zip(values, formulas, strict=True):
        rows = _rows(upload.name, worksheet, twin)
        head = list(islice(rows, HEADER_SEARCH_ROWS))
        best, at = find_header(head, score)
        if best >= 0:
            has_data = any(cells for _, cells in head[at + 1 :])
            found.append(((min(best, 2), has_data, best), worksheet.title, head, rows))
    if not found:
        raise refusal(upload.name, "the workbook is empty.")
    found.sort(key=lambda candidate: candidate[0], reverse=True)
    if len(found) > 1 and found[1][0][:2] == (2, True):
        both = f"{shown(found[0][1])} and {shown(found[1][1])}"
        raise refusal(upload.name, f"sheets {both} both hold such a table. Join them, or hide one.")
    return found[0][2:]


@contextmanager
def _damage_named(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl remarks on styles and extensions that it drops
            yield
    except TableError:
        raise
    except Exception as error:  # openpyxl lets through whatever zip, zlib or XML raise
        message = f"the workbook is damaged or cut short ({shown(error)}). Save it again."
        raise refusal(name, message) from error


def _inspect(upload: Upload) -> bool:
    """Refuse what is not a workbook of a sane size, and tell whether some formula lacks its value."""
    with zipfile.ZipFile(io.BytesIO(upload.content)) as archive:
        names = archive.namelist()
        if "content.xml" in names:
            raise refusal(upload.name, "this is an OpenDocument file. Save it as XLSX or CSV.")
        if not any(name.startswith("xl/") for name in names):
            raise refusal(upload.name, "this is a ZIP archive, not a workbook. Unpack it first.")
        size = sum(member.file_size for member in archive.infolist())
        check_size(upload.name, size, MAX_UNPACKED_BYTES, "unpacked, the workbook")
        uncalculated = False
        for member in archive.infolist():
            with archive.open(member) as part:
                # Reading a stated length unpacks no more than that, even if the archive lies about sizes.
                uncalculated |= bool(_FORMULA_WITHOUT_VALUE.search(part.read(member.file_size + 1)))
        return uncalculated


def _worksheets(upload: Upload, *, data_only: bool) -> list[Any]:
    book = openpyxl.load_workbook(
        io.BytesIO(upload.content), read_only=True, data_only=data_only, keep_links=False
    )
    visible: list[Any] = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in visible:
        sheet.reset_dimensions()  # some programs state them wrongly, which would drop rows
    return visible


def _rows(name: str, worksheet: Any, formulas: Any) -> Iterator[Row]:
    """A formula that was never calculated reads as its own text, so that it cannot pass for an empty cell."""
    formula_rows = formulas.iter_rows(values_only=True) if formulas else None
    cell_count = 0
    for number, row in enumerate(worksheet.iter_rows(), start=1):
        cell_count += len(row)
        if number > _MAX_ROWS or cell_count > _MAX_CELLS:
            raise refusal(name, f"the sheet is past the limit of {_MAX_ROWS:,} rows or {_MAX_CELLS:,} cells.")
        cells = [_text(cell) for cell in row]
        for at, formula in enumerate(next(formula_rows) if formula_rows else ()):
            if formula and not cells[at] and row[at].data_type == "n":
                cells[at] = str(formula)
        while cells and not cells[-1]:
            cells.pop()
        yield number, cells


def _text(cell: Any) -> str:
    match value := cell.value:
        case None:
            return ""
        case bool() | str():
            return str(value)
        case int() if cell.has_style and not cell.number_format.strip("0"):
            return str(value).zfill(len(cell.number_format))  # 7 shown as 007
        case float() if value.is_integer() and abs(value) < 1e15:
            return str(int(value))
        case float():
            return beyond_doubt(value)
        case datetime():
            # Times that were filled down drift by fractions of a second.
            return (value + timedelta(milliseconds=500)).isoformat(timespec="seconds")
        case date() | time():
            return value.isoformat()
    return str(value)
