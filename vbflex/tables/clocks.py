"""The many spellings of a clock or a period's number in a column of its own, brought to one."""

import pyarrow as pa
import pyarrow.compute as pc

from vbflex.tables.cells import replaced, some_match
from vbflex.tables.numbering import Counting

_HOUR_RANGE = r"^(\d\d?[AB]?) ?h? ?[-–a] ?(\d\d?)[AB]? ?h?$"
_SPREADSHEET_24 = r"^(1900-01-01T00:00:00|1899-12-31T00:00:00|1 day, 0:00:00)$"


def as_clock(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """`18-19`, `18.15`, `1815`, `18:15h` and `6 PM` as clocks. A spreadsheet keeps 24:00 as a whole day."""
    if some_match(cells, _HOUR_RANGE):
        return replaced(cells, _HOUR_RANGE, r"\1:00-\2:00")
    if some_match(cells, r"^\d\d?\.(15|30|45)$|^\d\d?\.\d\d ?[-–]"):
        cells = replaced(replaced(cells, r"^(\d\d?\.\d)$", r"\10"), r"^(\d\d?)$", r"\1.00")
        cells = replaced(cells, r"\.", ":")
    elif some_match(cells, r"^(0\d|1\d|2[0-4])[0-5]\d$") and not some_match(cells, r"^\d?\d?[6-9]\d$"):
        padded = pc.if_else(pc.equal(cells, ""), "", pc.utf8_lpad(cells, 4, "0"))
        cells = replaced(padded, r"^(\d\d)(\d\d)$", r"\1:\2")
    cells = replaced(cells, r"(?i)^(?:de|from) |(:\d\d) ?h\b", r"\1")
    cells = replaced(cells, r"(?i)^(\d\d?) ?([ap]m)$", r"\1:00 \2")
    return replaced(cells, _SPREADSHEET_24, "24:00")


def as_label(cells: pa.ChunkedArray, counting: Counting) -> tuple[pa.ChunkedArray, Counting]:
    """Labels without spaces and words. `HE19` counts hours from 1, and `Q73` quarter-hours."""
    cells = replaced(cells, r"[ _]|-([Qq])", r"\1")
    if some_match(cells, r"(?i)^he\d"):
        counting = "end"
    elif some_match(cells, r"(?i)^qh?\d"):
        counting = "quarter"
    return replaced(cells, r"(?i)^(?:he|qh?|hora|hour|periodo?)(\d)", r"\1"), counting
