"""JSON: the table is found wherever a document keeps it, as records, as columns or as rows."""

import json
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from vbflex.tables.home_assistant import as_records
from vbflex.tables.problems import refusal, shown
from vbflex.tables.sheet import Score, Sheet, sheet_of_rows
from vbflex.tables.sources import check_shape, check_size

MAX_JSON_BYTES = 500_000_000
_MAX_DEPTH = 4
_ABOUT_GROUPS = ("meta", "metadata")
_PLAIN_GROUPS = ("state", "status", "attributes", "properties", "parameters", "params", "config", "data")


class _Found(NamedTuple):
    path: str
    header: list[str]
    rows: Iterable[list[Any]]
    length: int
    around: dict[str, str]


def read_json(name: str, utf8: bytes, score: Score) -> Sheet:
    check_size(name, len(utf8), MAX_JSON_BYTES, "the JSON")
    document = as_records(_parse(name, utf8.decode()))
    tables = sorted(
        ((score(found.header), found) for found in _tables(name, score, document, "", {}, 0)),
        key=lambda scored: (scored[0], scored[1].length),
        reverse=True,
    )
    if not tables:
        said = complaint(document)
        reason = f"this is a service's error reply, not data: {shown(said, 200)}." if said else None
        raise refusal(name, reason or "the JSON holds no rows. Give a list of objects, one for each row.")
    best, found = tables[0]
    rivals = [other for merit, other in tables[1:] if min(merit, best) >= 2 and other.length]
    if rivals and not (isinstance(document, dict) and "hourly" in document):  # Open-Meteo at two resolutions
        both = f"{shown(found.path)} and {shown(rivals[0].path)}"
        raise refusal(name, f"{both} both hold such a table. Give one table, or one place, in each file.")
    rows = ((number, [_text(value) for value in row]) for number, row in enumerate(found.rows, start=1))
    try:
        sheet = sheet_of_rows(name, [title.encode().decode() for title in found.header], rows)
    except UnicodeEncodeError:  # half of a surrogate pair, in a title or a cell
        raise refusal(name, "the JSON holds a \\u escape that is not a character.") from None
    sheet.place, sheet.document, sheet.shared = "record", document, found.around
    return sheet


def complaint(document: object) -> str | None:
    """What a service says went wrong, if `document` is its error reply."""
    if isinstance(document, dict):
        for key in ("message", "reason", "error", "detail"):
            if isinstance(said := document.get(key), str):
                return said
    return None


def _parse(name: str, text: str) -> Any:
    """One JSON value, or one on each line. Numbers stay text, so that no long id loses digits."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        merged = dict(pairs)
        if len(merged) < len(pairs) and (clash := [key for key, value in pairs if merged[key] != value]):
            raise refusal(name, f"an object gives {shown(clash[0])} twice, with different values. Keep one.")
        return merged

    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=unique)
    values: list[Any] = []
    at = 0
    try:
        while True:
            while at < len(text) and text[at].isspace():
                at += 1
            if at == len(text):
                return values[0] if len(values) == 1 else values
            value, at = decoder.raw_decode(text, at)
            values.append(value)
    except json.JSONDecodeError as error:
        cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        cause = "it stops short of its end" if cut else f"{error.msg.lower()} (character {error.colno})"
        raise refusal(name, f"this is not valid JSON: {cause}.", error.lineno) from None
    except RecursionError:
        raise refusal(name, "the JSON is nested too deeply to be a table.") from None


def _tables(
    name: str, score: Score, node: Any, path: str, around: dict[str, str], depth: int
) -> Iterator[_Found]:
    if depth > _MAX_DEPTH or not node or not isinstance(node, list | dict):
        return
    if isinstance(node, list):
        if all(isinstance(row, list) for row in node):
            yield _Found(path, [_text(title) for title in node[0]], node[1:], len(node) - 1, around)
        elif any(isinstance(row, dict) for row in node):
            yield (found := _of_records(name, node, path, around))
            if score(found.header) >= 2:  # lists inside such records belong to them, and are no rivals
                return
        children = [(f"{path}[{at}]", child) for at, child in enumerate(node) if isinstance(child, dict)]
    else:
        for group in (*(node.get(key) for key in _ABOUT_GROUPS), node):
            if isinstance(group, dict):
                around = around | {
                    key: _text(said) for key, said in group.items() if isinstance(said, str | bool)
                }
        yield from _of_columns(name, node, path, around)
        children = [(f"{path}.{key}".lstrip("."), child) for key, child in node.items()]
    for child_path, child in children:
        yield from _tables(name, score, child, child_path, around, depth + 1)


def _of_records(name: str, items: list[Any], path: str, around: dict[str, str]) -> _Found:
    records = [_flat(item) if isinstance(item, dict) else {"": item} for item in items]
    header = list({key: None for record in records for key in record})
    check_shape(name, len(records), len(header))
    return _Found(
        path, header, ([record.get(key) for key in header] for record in records), len(records), around
    )


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """{"state": {"is_on": true}} gives is_on, but {"outdoor": {"temp": 5}} gives outdoor.temp."""
    if not any(isinstance(value, dict) for value in record.values()):
        return record
    inner = {
        key if outer in _PLAIN_GROUPS else f"{outer}.{key}": value
        for outer, part in record.items()
        if isinstance(part, dict)
        for key, value in part.items()
    }
    return inner | {key: value for key, value in record.items() if not isinstance(value, dict)}


def _of_columns(name: str, node: dict[str, Any], path: str, around: dict[str, str]) -> Iterator[_Found]:
    """Lists side by side, and the two layouts of pandas: "split" and "columns"."""
    lists = {key: value for key, value in node.items() if isinstance(value, list)}
    if {"columns", "data"} <= lists.keys() and all(isinstance(row, list) for row in lists["data"]):
        yield _Found(
            path, [_text(title) for title in lists["columns"]], lists["data"], len(lists["data"]), around
        )
        return
    columns = {key: cells for key, cells in lists.items() if cells and not isinstance(cells[0], list | dict)}
    if all(isinstance(cells, dict) and "0" in cells for cells in node.values()):
        labels = list({label: None for cells in node.values() for label in cells})
        check_shape(name, len(labels), len(node))
        columns = {key: [cells.get(label) for label in labels] for key, cells in node.items()}
    if len(columns) > 1:

        def rows() -> Iterator[list[Any]]:
            if len({len(cells) for cells in columns.values()}) > 1:
                raise refusal(name, "the JSON's lists differ in length, so they do not make rows.")
            yield from map(list, zip(*columns.values(), strict=True))

        yield _Found(path, list(columns), rows(), max(map(len, columns.values())), around)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, list | dict):
        return "[...]" if value else ""
    return "" if value is None else str(value)
