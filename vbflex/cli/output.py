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

from vbflex.reports import table as tables
from vbflex.times import MADRID

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON value instead of a table.")]


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2, default=_json_value, allow_nan=False))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print rows with numbers aligned right. No cell is cut short, since a cut id or figure misleads."""
    body = tables.Table(headers, list(rows))
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for column, header in enumerate(headers):
        table.add_column(Text(header), justify="right" if body.is_numeric(column) else "left", no_wrap=True)
    for row in body.rows:
        table.add_row(*(Text(tables.cell_text(value)) for value in row))
    Console(width=10_000, highlight=False).print(table)


def note(message: str) -> None:
    """Tell the user something on standard error, where it cannot spoil `--json`."""
    print(message, file=sys.stderr)


@contextmanager
def progress(description: str, plain: bool = False) -> Iterator[Callable[[int, int], None]]:
    """A progress bar on a terminal, and elsewhere silence, or with `plain` a line for each tenth.

    Yields a function of (done, total).
    """
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns()[:-1], TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(description, total=None)

        def advance(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)
            if plain and not console.is_terminal and 10 * done // total > 10 * (done - 1) // total:
                note(f"{description}: {done / total:.0%}")

        yield advance


def _json_value(value: object) -> str:
    if isinstance(value, datetime):
        return value.astimezone(MADRID).isoformat()
    raise TypeError(f"{type(value).__name__} has no JSON form")
