"""CSV and its relatives. Arrow reads a regular file; the csv module reads one with ragged or broken lines."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from vbflex.tables.problems import Problem, counted, listed, refusal
from vbflex.tables.sheet import HEADER_SEARCH_ROWS, PADDING, Row, Score, Sheet, find_header, sheet_of_rows
from vbflex.tables.sources import MAX_COLUMNS, check_shape

_DELIMITERS = ",;\t|"
_STATED_DELIMITER = re.compile(rb'"?sep=([,;\t|:^~ ])"?[,;\t ]*\n', re.IGNORECASE)
_ONE_CELL = re.compile(rb'(?m)^"((?:[^"\n]++|"")*+)";*$')
_OPENING_BYTES = 1 << 16
_MAX_LINE_BYTES = 1_000_000
_END = "\0"  # cannot occur in decoded text


def unwrapped(utf8: bytes) -> bytes:
    """A spreadsheet that expects semicolons opens each line of commas as one cell, and saves it in quotes."""
    quoted = [line for line in utf8[:_OPENING_BYTES].split(b"\n")[:HEADER_SEARCH_ROWS] if b'"' in line]
    if not any(b',""' in line for line in quoted) or not all(map(_ONE_CELL.fullmatch, quoted[:-1] or quoted)):
        return utf8
    return _ONE_CELL.sub(lambda line: line[1].replace(b'""', b'"'), utf8)


def read_delimited(name: str, utf8: bytes, score: Score) -> Sheet:
    utf8 = unwrapped(utf8)
    delimiter, head = choose_delimiter(name, utf8, score)
    best, at = find_header(head, score)
    if best < 0:
        raise refusal(name, "the file is empty.")
    line, header = head[at]
    line_count = utf8.count(b"\n") + (not utf8.endswith(b"\n"))
    check_shape(name, line_count - line, len(header))
    sheet = _read_regular(name, utf8, delimiter, head[at], line_count)
    if sheet is None:
        sheet = _read_ragged(name, utf8, delimiter, at)
    sheet.header_line, sheet.delimiter, sheet.above = line, delimiter, [cells for _, cells in head[:at]]
    return sheet


def choose_delimiter(name: str, utf8: bytes, score: Score) -> tuple[str, list[Row]]:
    """The delimiter under which some row near the top reads best as the header, and those top rows."""
    stated = _STATED_DELIMITER.match(utf8)
    heads = {
        delimiter: list(islice(_lenient_rows(utf8, delimiter), HEADER_SEARCH_ROWS))
        for delimiter in (stated[1].decode() if stated else _DELIMITERS)
    }

    def merit(delimiter: str) -> tuple[int, int]:
        best, at = find_header(heads[delimiter], score)
        return best, len(heads[delimiter][at][1]) if best >= 0 else 0

    chosen = max(heads, key=merit)
    if merit(chosen)[0] <= 0:  # a fault in the text is then the better explanation
        list(islice(split_rows(name, utf8, chosen), HEADER_SEARCH_ROWS))
    return chosen, heads[chosen]


def split_rows(name: str, utf8: bytes, delimiter: str) -> Iterator[Row]:
    """Every row with the line that it starts on. A `sep=` line reads as an empty row."""
    reader = csv.reader(_lines(name, utf8), delimiter=delimiter, skipinitialspace=delimiter != " ")
    line = 1
    unclosed = 'a quotation mark (") opens a cell here and is not closed. Close it, or remove it.'
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if reader.line_num > line and _swallows_rows(cells, delimiter):
                raise refusal(name, unclosed, line)
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        too_long = f"a cell is longer than {csv.field_size_limit():,} characters."
        raise refusal(name, unclosed if reader.line_num > line else too_long, line) from None


def _lenient_rows(utf8: bytes, delimiter: str) -> Iterator[Row]:
    """The rows as far as they can be read: a wrong guess at the delimiter must not fail the file."""
    with suppress(ValueError):
        for line, cells in split_rows("", utf8, delimiter):
            yield line, cells[: MAX_COLUMNS + 1]


def _lines(name: str, utf8: bytes) -> Iterator[str]:
    stream = io.BytesIO(utf8)
    for number, line in enumerate(iter(lambda: stream.readline(_MAX_LINE_BYTES), b""), start=1):
        if len(line) == _MAX_LINE_BYTES:
            raise refusal(name, f"the line is longer than {_MAX_LINE_BYTES:,} bytes.", number)
        yield "\n" if number == 1 and _STATED_DELIMITER.match(line) else line.decode()
    yield _END  # an unclosed quotation mark takes this in, which gives it away


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines runs to the end of the file, or holds what look like whole rows."""
    return any(
        cell.endswith(_END) or ("\n" in cell and cell.count(delimiter) >= max(len(cells) - 1, 1))
        for cell in cells
    )


def _read_regular(name: str, utf8: bytes, delimiter: str, header: Row, line_count: int) -> Sheet | None:
    """The sheet if every line under the header is one whole row, so that line numbers follow by counting."""
    line, titles = header
    if b'"' in utf8 and (utf8.count(b'"') % 2 or re.search(rb'(?m)(?:^|[,;\t|]) +"', utf8)):
        return None
    if any("\n" in title for title in titles):
        return None
    names = [str(at) for at in range(len(titles))]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(utf8),
            arrow_csv.ReadOptions(column_names=names, skip_rows=line, use_threads=False, block_size=1 << 22),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=True),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != line_count - line:
        return None
    return Sheet(name, titles, table.columns, np.arange(line + 1, line_count + 1))


def _read_ragged(name: str, utf8: bytes, delimiter: str, header_at: int) -> Sheet:
    rows = islice(split_rows(name, utf8, delimiter), header_at, None)
    _, header = next(rows)
    titled = max(at for at, title in enumerate(header, start=1) if title.strip(PADDING))
    short = []

    def watched() -> Iterator[Row]:
        for line, cells in rows:
            if 1 < len(cells) < titled and any(cell.strip(PADDING) for cell in cells):
                short.append(line)
            yield line, cells

    sheet = sheet_of_rows(name, header, watched())
    if len(short) == 1 < len(sheet.lines) and short[0] == sheet.lines[-1] and not utf8.endswith(b"\n"):
        message = "the file stops in the middle of this row, so it was probably cut short. Copy it again."
        sheet.problems.append(Problem(short[0], None, message))
    elif short:
        sheet.notes.append(
            f"Took the last cells as empty in {counted(len(short), 'row')} shorter than the header "
            f"(line {listed(short, len(short))})."
        )
    return sheet
