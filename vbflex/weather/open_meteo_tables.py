"""Open-Meteo's CSV and XLSX: two rows about the place, then a table for each resolution that was asked for."""

import re
from dataclasses import replace
from itertools import pairwise

from vbflex.tables import Upload
from vbflex.tables.columns import Headers
from vbflex.tables.grid import read_grid
from vbflex.tables.naming import header_score, renamed
from vbflex.tables.sheet import PADDING, Sheet, sheet_of_rows, tidy
from vbflex.tables.text import squash

_OFFSET = "utc_offset_seconds"


def stated_above(sheet: Sheet) -> dict[str, str]:
    """What the two rows about the place say."""
    rows = [cells for row in sheet.above if any(cells := [cell.strip(PADDING) for cell in row])]
    for names, values in pairwise(rows):
        if _OFFSET in (keys := [re.sub(r"\W+", "_", name.lower()) for name in names]):
            return dict(zip(keys, values, strict=False))
    return {}


def temperature_table(upload: Upload, sheet: Sheet, headers: Headers) -> Sheet:
    """Of several tables, the longest that has the wanted columns. Any other file's `sheet` is left as it is."""
    if not stated_above(sheet):
        return sheet
    score = header_score(headers, upload.layout)
    rows, delimiter = read_grid(upload, score)
    heads = [at for at, (_, cells) in enumerate(rows) if "time" in map(squash, cells)]
    if len(heads) < 2:
        return sheet
    tables = [rows[start:end] for start, end in pairwise([*heads, len(rows)])]
    (line, header), *body = max(tables, key=lambda table: (score(table[0][1]), len(table)))
    above = [cells for _, cells in rows[: heads[0]]]
    chosen = sheet_of_rows(sheet.name, header, body)
    chosen = replace(chosen, header_line=line, above=above, delimiter=delimiter, place=sheet.place)
    return renamed(tidy(chosen), headers, upload.layout)
