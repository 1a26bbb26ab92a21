"""A table for people, as both the terminal and the HTML reports show it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from vbflex.times import local_text


@dataclass(frozen=True)
class Table:
    headers: Sequence[str]
    rows: Sequence[Sequence[object]]

    def is_numeric(self, column: int) -> bool:
        return any(type(row[column]) is int or isinstance(row[column], float) for row in self.rows)


def cell_text(value: object) -> str:
    match value:
        case None:
            return ""
        case bool():
            return "yes" if value else "no"
        case datetime():
            return local_text(value)
        case float():
            return f"{value:z,.1f}"
        case int():
            return f"{value:,}"
    return str(value)
