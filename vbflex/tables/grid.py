"""The rows of a file that is not one table under one header, for the readers of named sources."""

from vbflex.tables.delimited import choose_delimiter, split_rows, unwrapped
from vbflex.tables.sheet import PADDING, Row, Score
from vbflex.tables.sources import Upload, check_size
from vbflex.tables.text import as_utf8

_MAX_BYTES = 100_000_000


def read_grid(upload: Upload, score: Score) -> tuple[list[Row], str]:
    """The filled rows of a text file or a workbook, without padding, and the delimiter as `Sheet` has it.

    `score` picks the delimiter, or the worksheet.
    """
    check_size(upload.name, len(upload.content), _MAX_BYTES, "the file")
    if upload.content.startswith(b"PK\x03\x04"):
        from vbflex.tables.workbook import workbook_rows  # openpyxl is slow to import

        rows, delimiter = workbook_rows(upload, score), ""
    else:
        utf8 = unwrapped(as_utf8(upload.content, upload.name))
        delimiter, _ = choose_delimiter(upload.name, utf8, score)
        rows = list(split_rows(upload.name, utf8, delimiter))
    return [(line, filled) for line, cells in rows if (filled := _trimmed(cells))], delimiter


def _trimmed(cells: list[str]) -> list[str]:
    # A spreadsheet that expects commas pads each line with them, whatever the line's own delimiter.
    trimmed = [cell.strip(PADDING + ",") for cell in cells]
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return trimmed
