"""The index of times that pandas writes as a first column without a header."""

from vbflex.tables.columns import Headers
from vbflex.tables.instants import read_time
from vbflex.tables.sheet import Sheet
from vbflex.tables.text import squash


def name_time_index(sheet: Sheet, headers: Headers) -> None:
    """Take such a column for the time that the file otherwise lacks. An index that counts rows is not one."""
    wanted = next((column for column in headers.columns if column.type == "time" and column.required), None)
    if wanted is None or any((m := headers.match(title)) and m.column is wanted for title in sheet.header):
        return
    for at, title in enumerate(sheet.header[:2]):  # saved twice, it has a second index before the first
        if squash(title) in ("", "unnamed0", "index") and len(sheet.lines):
            first = sheet.cells[at][0].as_py()
            written = read_time(first)
            if not first.isdigit() and (written.day_first or written.month_first):
                sheet.header[at] = wanted.name
                return
