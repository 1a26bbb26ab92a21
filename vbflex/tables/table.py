"""A table that has been read, and the problems found in it so far."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from vbflex.tables.problems import MAX_PROBLEMS, Problem, TableError, counted


@dataclass(eq=False)
class Table:
    """Attributes:
    name: the file's name, for messages.
    frame: the wanted columns that the file has, under their own names, typed and in their own units.
    lines: for each row of `frame`, its line in the file.
    place: what `lines` counts: "line", "row" or "record".
    headers: each column's header as the file writes it.
    notes: what was ignored or assumed, to be passed on as warnings.
    assumed_zone: the zone that times were taken to be in, if neither the file nor its user stated one.
    """

    name: str
    frame: pd.DataFrame = field(repr=False)
    lines: NDArray[np.int64] = field(repr=False)
    place: str = "line"
    headers: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    assumed_zone: tzinfo | None = None
    _unlisted: int = 0

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.frame

    def numbers(self, column: str) -> NDArray[np.float64]:
        """A `number` or `flag` column, or a `time` column in Unix seconds. All NaN if the file lacks it."""
        if column not in self:
            return np.full(len(self), np.nan)
        values = self.frame[column]
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            values = (values - pd.Timestamp(0, unit="s", tz="UTC")).dt.total_seconds()
        return values.to_numpy(dtype=np.float64)

    def reject(self, rows: ArrayLike, column: str | None, message: str | Callable[[int], str]) -> None:
        """Record a problem wherever the mask `rows` is true. `message` may depend on the row's position."""
        positions = np.flatnonzero(rows)
        self._unlisted += max(len(positions) - MAX_PROBLEMS, 0)
        for row in positions[:MAX_PROBLEMS].tolist():
            text = message if isinstance(message, str) else message(row)
            self.problems.append(Problem(int(self.lines[row]), column, text))

    def drop_repeats(self, key: Sequence[str], describe: Callable[[int], str]) -> None:
        """Drop rows that repeat another exactly, and reject those that share only its `key` columns.

        `describe` names the key of the row at a position, as in "device_id '007'".
        """
        keys = self.frame[[column for column in key if column in self]]
        again = keys.duplicated().to_numpy() & keys[key[0]].notna().to_numpy()
        if not again.any():
            return
        exact = again & self.frame.duplicated().to_numpy()
        group = keys.groupby(list(keys), dropna=False, observed=True).ngroup().to_numpy()

        def message(row: int) -> str:
            first = self.lines[np.argmax(group == group[row])]
            return (
                f"{describe(row)} is also on {self.place} {first}, with different values. Keep one of them."
            )

        self.reject(again & ~exact, key[0], message)
        if exact.any():
            self.notes.append(f"Ignored {counted(int(exact.sum()), 'repeated row')}.")
            self.keep(~exact)

    def keep(self, rows: NDArray[np.bool_]) -> None:
        """Drop the rows where the mask is false."""
        self.frame, self.lines = self.frame[rows].reset_index(drop=True), self.lines[rows]

    def raise_problems(self) -> None:
        """Raise one `TableError` with everything rejected so far, if anything was."""
        if self.problems:
            raise TableError(self.name, self.problems, len(self.problems) + self._unlisted, self.place)
