"""How commands print: a table for people, or one JSON value and nothing else on standard output."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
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
from vbflex.waiting import while_waiting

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
    console = Console(width=10_000, highlight=False)
    with console.capture() as captured:
        console.print(table)
    print(
        *(line.rstrip() for line in captured.get().splitlines()), sep="\n"
    )  # or a narrow terminal wraps the padding


def note(message: str) -> None:
    """Tell the user something on standard error, where it cannot spoil `--json`."""
    print(message, file=sys.stderr)


@contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """A progress bar on a terminal, and elsewhere a line now and then, once it has taken a few seconds.

    Yields a function of (done, total). Print results after the block: a bar diverts standard output.
    """
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns()[:-1], TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(description, total=None)

        def tell(waited_s: float) -> None:
            shown = bar.tasks[0]
            share = f"{shown.percentage:.0f}%, " if shown.total else ""
            note(f"{description}: {share}{waited_s:.0f} s so far")

        with nullcontext() if console.is_terminal else while_waiting(tell):
            yield lambda done, total: bar.update(task, completed=done, total=total)


def _json_value(value: object) -> str:
    if isinstance(value, datetime):
        return value.astimezone(MADRID).isoformat()
    raise TypeError(f"{type(value).__name__} has no JSON form")
