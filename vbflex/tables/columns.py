"""The columns that a reader wants, and which header of a file is which of them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from vbflex.tables.layout import naming_hint
from vbflex.tables.problems import Problem, listed, shown
from vbflex.tables.text import squash
from vbflex.tables.units import ANY_UNIT, UNITS
from vbflex.tables.zones import without_zone

TIME_ALIASES = (
    *("datetime", "timestamp", "fecha_hora", "fecha_y_hora", "date/time", "fecha/hora", "date_and_time"),
    *("date", "fecha", "hora"),
)
_LOOSE_RANK = 100  # a header that fits only once it is reworded yields to any that fits as it is
_REWORDABLE = re.compile("[a-z]{3}", re.IGNORECASE)  # spares the numbers and times of a hundred rows
_IN_UNIT = re.compile(r" (?:in|en|IN|EN) (?=[^(\[])")  # but `Temp In (°C)` and `temp_in_c` are indoors

# Ordinary headers that happen to lie one slip away from a column of ours.
_NOT_SLIPS = {
    *("model", "modelo", "modem", "code", "node", "made", "size", "side", "suite", "state", "isok"),
    *("cap", "cp", "co2", "top", "cup", "copy", "cos", "timer", "prime", "measuredby"),
}


@dataclass(frozen=True)
class Column:
    """One column of a table. Headers and words match in any case, spacing and accents.

    Attributes:
        name: as documented, with its unit: `rated_power_kw`.
        type: `text` becomes str, `number` float64, `flag` float64 (1, 0), `word` a category and `time`
            aware UTC. An empty cell, or one like `NaN` or `unavailable`, is missing.
        unit: a family in `units.UNITS`. A header may state any unit of it: `rated_power_w`, `Power (W)`.
        aliases: other names, without a unit, the preferred first.
        required: the file must have this column, and no cell of it may be missing...
        gaps: ...unless this is set.
        words: for a `word`, each value with its other spellings; those of "" mean missing.
            For a `flag`, further spellings of "true" and "false".
        starts_period: a `time` is the start of a period, not the instant of a reading. If a file stamps
            its periods with their ends, they are moved to their starts.
    """

    name: str
    type: Literal["text", "number", "flag", "word", "time"]
    unit: str | None = None
    aliases: tuple[str, ...] = ()
    required: bool = False
    gaps: bool = False
    words: Mapping[str, Sequence[str]] = field(default_factory=dict)
    starts_period: bool = False

    @property
    def suffixes(self) -> tuple[str, ...]:
        """What may follow the column's name in a header: a unit, or for a time its zone."""
        if self.type == "time":
            return ("utc", "gmt", "local", "")
        return (*UNITS[self.unit], "") if self.unit else ("",)

    @property
    def stem(self) -> str:
        """The squashed name without its unit."""
        parts = self.name.split("_")
        for cut in range(1, len(parts)):
            if "".join(parts[cut:]) in self.suffixes:
                return "".join(parts[:cut])
        return "".join(parts)


PERIOD_START = Column("time", "time", aliases=("start", *TIME_ALIASES), required=True, starts_period=True)


class Match(NamedTuple):
    """`rank` is 0 for the column's own name and grows along its aliases."""

    column: Column
    suffix: str
    rank: int


class Headers:
    """Recognises the headers of some columns."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.columns = columns
        self._known: dict[str, Match] = {}
        for column in columns:
            for rank, stem in enumerate((column.stem, *map(squash, column.aliases))):
                for suffix in column.suffixes:
                    taken = self._known.get(stem + suffix)
                    if taken is None or rank < taken.rank:
                        self._known[stem + suffix] = Match(column, suffix, rank)

    def match(self, header: str) -> Match | None:
        if match := self._known.get(squash(header)):
            return match
        if not _REWORDABLE.search(header[:200]):
            return None
        if (match := self._known.get(squash(_IN_UNIT.sub(" ", header[:200])))) and match.suffix:
            return match._replace(rank=match.rank + _LOOSE_RANK)
        if (match := self._known.get(squash(without_zone(header)))) and match.column.type == "time":
            zone = "utc" if re.search("utc|gmt", header.lower()) else squash(header)
            return Match(match.column, zone, match.rank + _LOOSE_RANK)
        return None

    def score(self, row: Sequence[str]) -> int:
        """How many of the columns a row names. The header is the row that names most."""
        return len({match.column.name for cell in row if (match := self.match(cell))})

    def assign(self, header: Sequence[str], line: int | None) -> tuple[dict[int, Match], list[Problem]]:
        """The column at each position of `header` that is used, and what is wrong with the header."""
        problems = []
        best: dict[str, tuple[int, Match]] = {}
        matches = [(at, match) for at, cell in enumerate(header) if (match := self.match(cell))]
        for at, match in sorted(matches, key=lambda found: (found[1].rank, found[1].suffix != "utc")):
            first_at, first = best.setdefault(match.column.name, (at, match))
            same_instants = match.column.type == "time" and first.suffix != match.suffix
            if first_at != at and first.rank == match.rank and not same_instants:
                both = (
                    f"columns {first_at + 1} ({shown(header[first_at])}) and {at + 1} ({shown(header[at])})"
                )
                problems.append(
                    Problem(line, match.column.name, f"{both} both give {match.column.name}. Keep one.")
                )
        strangers = [cell for cell in header if cell and not self.match(cell)]
        for column in self.columns:
            if column.name not in best and (message := _why_absent(column, strangers, header)):
                problems.append(Problem(line, column.name, message))
        return dict(best.values()), problems


def _why_absent(column: Column, strangers: Sequence[str], header: Sequence[str]) -> str | None:
    stem = column.stem
    for cell in strangers:
        key = squash(cell)
        if column.unit and key.startswith(stem) and key.removeprefix(stem) in ANY_UNIT:
            return f"the unit of column {shown(cell)} cannot be converted. Give it as {column.name}."
        slips = 1 if len(stem) < 8 else 2
        if key not in _NOT_SLIPS and any(
            _is_near(key.removesuffix(suffix), stem, slips)
            for suffix in column.suffixes
            if key.endswith(suffix)
        ):
            return (
                f"column {shown(cell)} is not known. Did you mean {column.name}? "
                "If it is something else, give it a name less like that."
            )
    if column.required:
        names = [shown(cell, 30) for cell in header if cell]
        return (
            f"there is no column {column.name}. The header has {listed(names, len(names))}. "
            f"{naming_hint(column.name)}"
        )
    return None


def _is_near(one: str, other: str, slips: int) -> bool:
    """Whether at most `slips` letters added, dropped, changed or swapped turn one text into the other."""
    while one and other and one[0] == other[0]:
        one, other = one[1:], other[1:]
    if one == other:
        return True
    if not slips or abs(len(one) - len(other)) > slips:
        return False
    rests = [(one[1:], other), (one, other[1:]), (one[1:], other[1:])]
    if one[:2] == other[1::-1]:
        rests.append((one[2:], other[2:]))
    return any(_is_near(left, right, slips - 1) for left, right in rests)
