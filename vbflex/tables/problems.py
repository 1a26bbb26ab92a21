"""What is wrong with a file, place by place."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from vbflex.errors import InputError

MAX_PROBLEMS = 20


@dataclass(frozen=True)
class Problem:
    """`line` counts from 1: a text file's line, a sheet's row, or a record of JSON or Parquet.

    `line` and `column` are None where the fault lies in no single one.
    """

    line: int | None
    column: str | None
    message: str


class TableError(InputError):
    """A file that cannot be used. `problems` holds the first `MAX_PROBLEMS` of `total`, in line order."""

    def __init__(self, name: str, problems: Sequence[Problem], total: int = 0, place: str = "line") -> None:
        # Passing the arguments on lets the error be pickled, as task runners do.
        super().__init__(name, problems, total, place)
        self.name = name
        self.problems = tuple(sorted(problems, key=lambda problem: problem.line or 0)[:MAX_PROBLEMS])
        self.total = max(total, len(problems))
        self._place = place

    def __str__(self) -> str:
        lines = [
            f"{self.name}{f', {self._place} {problem.line}' if problem.line else ''}: {problem.message}"
            for problem in self.problems
        ]
        if self.total > len(lines):
            lines.append(f"{self.name}: and {counted(self.total - len(lines), 'more problem')}.")
        return "\n".join(lines)


def refusal(name: str, message: str, line: int | None = None) -> TableError:
    """The error for a single fault that stops the reading."""
    return TableError(name, [Problem(line, None, message)])


def shown(text: object, width: int = 60) -> str:
    """A cell as a message quotes it: short, and with nothing that a terminal would obey."""
    plain = str(text)
    return repr(plain if len(plain) <= width else plain[:width] + "...")


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "gap"), counted(1200, "gap")
    ('1 gap', '1,200 gaps')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[object], total: int, most: int = 10) -> str:
    """
    >>> listed("abc", 3, most=2)
    'a, b and 1 more'
    """
    first = [str(name) for name, _ in zip(names, range(most), strict=False)]
    return ", ".join(first) + (f" and {total - len(first):,} more" if total > len(first) else "")
