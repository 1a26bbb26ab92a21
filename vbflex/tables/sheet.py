"""A header and the text of the cells under it: what every file format is first turned into."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from vbflex.tables.layout import Layout
from vbflex.tables.problems import MAX_PROBLEMS, Problem, counted, listed, refusal, shown
from vbflex.tables.sources import MAX_BYTES, check_shape, check_size

Row = tuple[int, list[str]]  # a line number and the line's cells
Score = Callable[[Sequence[str]], int]
Mask = NDArray[np.bool_]

HEADER_SEARCH_ROWS = 100
PADDING = " \t\n\u00a0\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"
OVERFLOW = (
    "so the row has more cells than the header. If a cell holds the separator, as a decimal comma does, "
    "put the cell in quotes or separate with semicolons."
)
_BATCH_CELLS = 200_000
_MAX_PADDING_CELLS = 20_000_000  # they cost time and memory, but no bytes in the file


@dataclass
class Sheet:
    """Attributes:
    cells: one Arrow array of strings for each header.
    above: the rows above the header.
    delimiter: "" in a workbook; None in JSON and Parquet, where a point is always a decimal point.
    place: what `lines` counts, for messages.
    document: the whole of a JSON file, with its numbers as text.
    shared: the plain values that a JSON file states once, around its records.
    remarks: the comments and the footer.
    written: the file's own header, for each that has been replaced.
    strange_names: the names in `layout` that were not known when the file was opened, by their header.
    """

    name: str
    header: list[str]
    cells: list[pa.ChunkedArray]
    lines: NDArray[np.int64]
    header_line: int | None = None
    above: list[list[str]] = field(default_factory=list)
    delimiter: str | None = None
    place: str = "line"
    document: object = None
    shared: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    layout: Layout = field(default_factory=Layout)
    written: dict[str, str] = field(default_factory=dict)
    strange_names: dict[str, str] = field(default_factory=dict)

    @property
    def captions(self) -> list[str]:
        """What the file says about its table as a whole: titles, remarks, and a JSON file's zone and units."""
        titles = [" ".join(filter(None, row)) for row in self.above]
        stated = [
            f"{re.sub('.*unit.*', 'unit', key.lower())}: {value}"
            for key, value in self.shared.items()
            if re.search("zon[ae]|^tz$|unit|unidad", key.lower())
        ]
        return [*titles, *self.remarks, *stated]

    def as_written(self, at: int) -> str:
        return self.written.get(self.header[at], self.header[at])

    def drop(self, places: Iterable[int]) -> None:
        for at in sorted(places, reverse=True):
            del self.cells[at], self.header[at]

    def keep(self, rows: Mask) -> "Sheet":
        if rows.all():
            return self
        return replace(self, cells=[cells.filter(rows) for cells in self.cells], lines=self.lines[rows])


def mask_of(flags: pa.Array) -> Mask:
    return np.asarray(flags.fill_null(False).to_numpy(zero_copy_only=False), dtype=bool)


def find_header(rows: Sequence[Row], score: Score) -> tuple[int, int]:
    """The best score among `rows`, and the position of the first row that has it and is not empty."""
    scores = [score(cells) if any(cell.strip(PADDING) for cell in cells) else -1 for _, cells in rows]
    best = max(scores, default=-1)
    return best, scores.index(best) if scores else 0


def sheet_of_rows(name: str, header: list[str], rows: Iterable[Row]) -> Sheet:
    """Gather rows in batches, so that few Python strings exist at once. Short rows are padded."""
    width, count, size, padding = len(header), 0, 0, 0
    check_shape(name, 0, width)
    chunks: list[list[pa.Array]] = [[] for _ in header]
    lines = [np.empty(0, np.int64)]
    problems: list[Problem] = []
    remaining = (row for row in rows if row[1])
    while batch := list(islice(remaining, _BATCH_CELLS // max(width, 1))):
        count += len(batch)
        size += sum(sum(map(len, cells)) for _, cells in batch)
        check_shape(name, count, width)
        check_size(name, size, MAX_BYTES, "the table's text")
        padding += sum(max(width - len(cells), 0) for _, cells in batch)
        if padding > _MAX_PADDING_CELLS:
            raise refusal(name, f"the rows lack more than {_MAX_PADDING_CELLS:,} of the header's cells.")
        for line, cells in batch:
            if len(cells) == width:
                continue
            if len(problems) <= MAX_PROBLEMS and (extra := "".join(cells[width:]).strip(PADDING)):
                problems.append(
                    Problem(line, None, f"the cell past the header's end is {shown(extra)}, {OVERFLOW}")
                )
            cells[:] = cells[:width] + [""] * (width - len(cells))
        lines.append(np.array([line for line, _ in batch], np.int64))
        for chunk, column in zip(chunks, zip(*(cells for _, cells in batch), strict=True), strict=True):
            chunk.append(pa.array(column, pa.string()))
    columns = [pa.chunked_array(chunk, pa.string()) for chunk in chunks]
    return Sheet(name, header, columns, np.concatenate(lines), problems=problems)


def tidy(sheet: Sheet) -> Sheet:
    """Trim the cells, and drop what is not data: empty rows, repeated headers and remarks."""
    sheet.header = [cell.strip(PADDING) for cell in sheet.header]
    if not any(sheet.header):
        raise refusal(sheet.name, "the file is empty, or its columns have no names.")
    filled = np.zeros(len(sheet.lines), np.int16)
    as_header = np.ones(len(sheet.lines), bool)
    for at, title in enumerate(sheet.header):
        sheet.cells[at] = cells = pc.utf8_trim(sheet.cells[at], PADDING)
        filled += mask_of(pc.not_equal(cells, ""))
        if as_header.any():
            as_header &= mask_of(pc.equal(cells, title))
    remark = _remarks(sheet, filled)
    if count := int(remark.sum()):
        where = listed(sheet.lines[remark], count)
        rows = np.flatnonzero(remark)[:HEADER_SEARCH_ROWS].tolist()
        sheet.remarks = [" ".join(cells[row].as_py() for cells in sheet.cells).strip() for row in rows]
        sheet.notes.append(f"Ignored {counted(count, 'remark')} among the rows ({sheet.place} {where}).")
    if count := sum(sum(bool(cell.strip(PADDING)) for cell in row) > 1 for row in sheet.above):
        where = f"{sheet.place} {sheet.header_line}"
        sheet.notes.append(f"Ignored {counted(count, 'row')} of cells above the header, which is {where}.")
    return sheet.keep((filled > 0) & ~as_header & ~remark)


def _remarks(sheet: Sheet, filled: NDArray[np.int16]) -> Mask:
    """Comments, lines of prose below the data, and a last row of totals. `filled` counts each row's cells."""
    remark = np.zeros(len(filled), bool)
    titled = [cells for title, cells in zip(sheet.header, sheet.cells, strict=True) if title]
    if not sheet.header_line or len(titled) < 2 or not filled.any():
        return remark
    if (filled == 1).any():
        data = np.flatnonzero(filled > 1)
        below_data = np.arange(len(filled)) > (data[-1] if len(data) else len(filled))
        prose = mask_of(pc.match_substring_regex(titled[0], r"^\pL.* "))
        remark = (filled == 1) & (mask_of(pc.starts_with(titled[0], "#")) | (prose & below_data))
    for last in np.flatnonzero((filled > 0) & ~remark)[-1:].tolist():
        words = [text for cells in titled if re.search(r"[^\W\d]{2}", text := cells[last].as_py())]
        remark[last] = len(words) == 1 and words[0].lower().rstrip(":") in ("total", "totals", "totales")
    return remark
