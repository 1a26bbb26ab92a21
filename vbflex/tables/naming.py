"""Gives a sheet the headers that its user's `Layout` asks for, so that it is then read like any other."""

import re

from vbflex.tables.columns import Column, Headers
from vbflex.tables.layout import Layout
from vbflex.tables.problems import listed, refusal, shown
from vbflex.tables.sheet import Score, Sheet
from vbflex.tables.text import squash
from vbflex.tables.time_headers import is_time_part
from vbflex.tables.units import ANY_UNIT, UNITS

_TIME_PARTS = ("date", "time", "start", "end", "period", "quarter")


def header_score(headers: Headers, layout: Layout) -> Score:
    """`Headers.score`, for which the headers that the user names count too."""
    named = set(map(squash, layout.columns.values()))
    return (lambda row: headers.score(row) + len(named & set(map(squash, row)))) if named else headers.score


def renamed(sheet: Sheet, headers: Headers, layout: Layout) -> Sheet:
    """A column that would rival a named one is set aside."""
    sheet.layout = layout
    places = {name: _place(sheet, name, header) for name, header in layout.columns.items()}
    if len(set(places.values())) < len(places):
        raise refusal(sheet.name, "one header is named for two columns. Name it once.", sheet.header_line)
    titles = {at: _title(name, sheet.header[at], headers) for name, at in places.items()}
    sheet.strange_names = {titles[at]: name for name, at in places.items() if not headers.match(name)}
    taken = {match.column.name for name in places if (match := headers.match(name))}
    keys = set(map(squash, titles.values()))
    if any(squash(name) in _TIME_PARTS for name in sheet.strange_names.values()):
        taken |= {column.name for column in headers.columns if column.type == "time"}
    for at, title in enumerate(sheet.header):
        rival = (match := headers.match(title)) and match.column.name in taken and not is_time_part(title)
        if at not in titles and (rival or squash(title) in keys):
            titles[at] = f"unused {title}"
    for at, title in titles.items():
        sheet.written[title], sheet.header[at] = sheet.header[at], title
    return sheet


def check_names(sheet: Sheet, headers: Headers, read_apart: str | None) -> None:
    """Refuse a name that means nothing to the file's reader, which alone knows them all."""
    timed = any(column.type == "time" for column in headers.columns)
    for title, name in sheet.strange_names.items():
        if not (headers.match(title) or title == read_apart or (timed and squash(title) in _TIME_PARTS)):
            names = [column.name for column in headers.columns]
            message = (
                f"{shown(name)} is not a column of such a file. Choose from {listed(names, len(names), 30)}."
            )
            raise refusal(sheet.name, message)


def _place(sheet: Sheet, name: str, header: str) -> int:
    """A header is matched as any other is. One that is missing or comes twice can be given by its number."""
    found = [at for at, title in enumerate(sheet.header) if title == header.strip()] or [
        at for at, title in enumerate(sheet.header) if squash(title) == squash(header) != ""
    ]
    if not found and re.fullmatch("[1-9][0-9]{0,3}", header) and int(header) <= len(sheet.header):
        return int(header) - 1
    if len(found) > 1:
        message = f"several columns are headed {shown(header)}. Give the number of the one for {name}."
        raise refusal(sheet.name, message, sheet.header_line)
    if not found:
        names = [shown(title, 30) for title in sheet.header if title]
        message = f"there is no header {shown(header)} to take as {name}. The header has {listed(names, len(names))}."
        raise refusal(sheet.name, message, sheet.header_line)
    return found[0]


def _title(name: str, written: str, headers: Headers) -> str:
    """A column's plain name says nothing of the unit, so one that the file states still holds."""
    match = headers.match(name)
    if match is None or (match.column.type == "time" and squash(name) in _TIME_PARTS):
        return name
    column = match.column
    if not column.unit:
        return name if match.suffix and not match.rank else column.name
    unit = match.suffix if squash(name) != squash(column.name) else ""
    return " ".join(filter(None, (column.stem, unit or unit_in(written, column))))


def unit_in(header: str, column: Column) -> str:
    """The unit that a header which is not one of ours states for a column, or "".

    >>> unit_in("Outside [deg F]", Column("temp_air_c", "number", "c"))
    'degf'
    """
    words = re.split(r"[\s_(\[]+", header[:200])
    endings = [squash(" ".join(words[at:])) for at in range(1, len(words))]
    bracketed = [squash(text) for text in re.findall(r"[(\[]([^)\]]*)", header[:200])]
    degrees = [squash(text) for text in re.findall(r"[°º] ?[CF]\b", header[:200])]
    fitting = [key for key in (*bracketed, *endings, *degrees) if key in UNITS[column.unit or ""]]
    return next(iter(fitting + [key for key in bracketed if key in ANY_UNIT]), "")
