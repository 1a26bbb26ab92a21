"""How commands print: a table for people, or one JSON value and nothing else on standard output."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Annotated

import typer
from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from vbflex.times import MADRID, local_text

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON value instead of a table.")]


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2, default=_json_value, allow_nan=False))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print rows with numbers aligned right. No cell is cut short, since a cut id or figure misleads."""
    body = list(rows)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for column, header in enumerate(headers):
        numeric = any(type(row[column]) in (int, float) for row in body)
        table.add_column(Text(header), justify="right" if numeric else "left", no_wrap=True)
    for row in body:
        table.add_row(*(Text(_cell(value)) for value in row))
    Console(width=10_000, highlight=False).print(table)


def note(message: str) -> None:
    """Tell the user something on standard error, where it cannot spoil `--json`."""
    print(message, file=sys.stderr)


@contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """A progress bar on a terminal, and silence elsewhere. Yields a function of (done, total)."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns()[:-1], TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _cell(value: object) -> str:
    match value:
        case None:
            return ""
        case bool():
            return "yes" if value else "no"
        case datetime():
            return local_text(value)
        case float():
            return f"{value:,.1f}"
        case int():
            return f"{value:,}"
    return str(value)


def _json_value(value: object) -> str:
    if isinstance(value, datetime):
        return value.astimezone(MADRID).isoformat()
    raise TypeError(f"{type(value).__name__} has no JSON form")
