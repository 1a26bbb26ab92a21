"""The unit of a column of numbers, wherever it is stated: by the user, or in a header, a column or a title."""

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vbflex.tables.cells import Reject, distinct, is_missing
from vbflex.tables.columns import Headers, Match
from vbflex.tables.numbers import NumberStyle, to_numbers
from vbflex.tables.problems import refusal, shown
from vbflex.tables.sheet import Sheet
from vbflex.tables.text import squash, ungarbled
from vbflex.tables.units import ANY_UNIT, SAME, UNITS, Conversion

_UNIT_WORD = "unitofmeasurement|unitofmeasure|unidaddemedida|unidades|unidad|units|unit|uom"
_UNIT_HEADER = re.compile(rf"(?P<before>.*?)(?:{_UNIT_WORD})(?:de)?(?P<after>.*)")
# A letter alone is a unit only after the word: "Block (F)" and "device(s)" have none.
_UNIT_IN_TITLE = re.compile(
    r"(?:\b(?:units?|unidad(?:es)?)[:= ]+|(?:\b(?:in|en) |[(\[])(?=W\b|[^\s,;.)\]]{2}))"
    r"(?:degrees |grados )?([^\s,;()\[\]]+)"
    r"|(?<![\d ]) ?([°º] ?[CF]\b|fahrenheit|[\w€]+/[km]wh?\b)",
    re.IGNORECASE,
)
_PER = re.compile(r" ?/ ?| p[eo]r ", re.IGNORECASE)
_MOST_UNITS = 50


class StatedUnits:
    """`columns` has the positions of the sheet's columns that give units."""

    def __init__(self, sheet: Sheet, matches: dict[int, Match], others: Collection[int]) -> None:
        """`others` are the positions of the columns that nothing else reads."""
        self._sheet = sheet
        self._matches = {at: match for at, match in matches.items() if match.column.unit}
        self._given = dict(self._given_unit(name, unit) for name, unit in sheet.layout.units.items())
        self._unit_column = {at: other for other in others for at in self._described_by(other)}
        self.columns = set(self._unit_column.values())

    def numbers(self, at: int, style: NumberStyle, reject: Reject) -> np.ndarray:
        """The column of numbers at a position, in vbflex's unit."""
        cells = self._sheet.cells[at]
        if at not in self._matches:
            return to_numbers(cells, SAME, set(), style, reject)
        column, suffix, _ = self._matches[at]
        family = UNITS[column.unit or ""]
        unit = family.get(self._given.get(at) or suffix or self._in_title(at), SAME)
        if at in self._unit_column and at not in self._given:
            texts, rows = distinct(self._sheet.cells[self._unit_column[at]])
            units = [unit if key == "" else family.get(key) for key in _keys(texts)]
            if not suffix:
                return self._by_row(at, units, rows, style, reject)
            if any(other not in (unit, None) for other in units):
                self._sheet.notes.append(
                    f"Kept the unit in the header {self._header(at)}, although the column "
                    f"{self._header(self._unit_column[at])} gives another. "
                    f"If that is wrong, give --unit {column.name}=UNIT."
                )
        spellings = {spelling for spelling, other in family.items() if other == unit}
        return to_numbers(cells, unit, spellings, style, reject, column.gaps)

    def _by_row(
        self, at: int, units: list[Conversion | None], rows: np.ndarray, style: NumberStyle, reject: Reject
    ) -> np.ndarray:
        values = to_numbers(self._sheet.cells[at], SAME, set(), style, reject, self._matches[at].column.gaps)
        written = self._sheet.cells[self._unit_column[at]]
        unfit = np.array([unit is None for unit in units])[rows] & ~np.isnan(values)
        reject(unfit, lambda row: f"in the unit {shown(written[row].as_py())}, which cannot be converted.")
        times, over, zero = np.array([unit or SAME for unit in units])[rows].T
        with np.errstate(over="ignore"):
            values = (values - zero) * times / over
        reject(np.isinf(values), "which is not a finite number.")
        return np.where(unfit | np.isinf(values), np.nan, values)

    def _given_unit(self, name: str, unit: str) -> tuple[int, str]:
        for at, (column, _, _) in self._matches.items():
            if Headers([column]).match(name):
                if squash(unit) not in UNITS[column.unit or ""]:
                    raise refusal(self._sheet.name, f"{shown(unit)} is not a unit of {column.name}.")
                return at, squash(unit)
        names = ", ".join(match.column.name for match in self._matches.values())
        remedy = f" Choose from {names}." if names else ""
        raise refusal(self._sheet.name, f"no column {shown(name)} of this file takes a unit.{remedy}")

    def _described_by(self, other: int) -> list[int]:
        """The columns whose unit a column gives. A `unit` of flats' letters or of product names gives none."""
        found = _UNIT_HEADER.fullmatch(squash(self._sheet.header[other]))
        if not found or len(texts := pc.unique(self._sheet.cells[other])) > _MOST_UNITS:
            return []
        keys = set(_keys(texts)) - {""}
        if not keys or 2 * len(keys & ANY_UNIT) < len(keys):
            return []
        subject = found["before"] + found["after"]
        candidates = {
            at: match
            for at, match in self._matches.items()
            if not subject or Headers([match.column]).match(subject)
        }
        fitting = [at for at, match in candidates.items() if keys & UNITS[match.column.unit or ""].keys()]
        if not fitting:
            return list(candidates) if len(candidates) == 1 else []
        return [at for at in fitting if not candidates[at].suffix] or fitting

    def _in_title(self, at: int) -> str:
        column = self._matches[at].column
        family = UNITS[column.unit or ""]
        stated = {
            family[key]: text
            for caption in self._sheet.captions
            for found in _UNIT_IN_TITLE.finditer(_PER.sub("/", ungarbled(caption[:500])))
            if (key := squash(text := (found[1] or found[2]).rstrip("."))) in family and key != "eur"
        }
        if set(stated) <= {SAME}:
            return ""
        if len(stated) > 1:
            self._sheet.notes.append(
                f"The title gives several units that could be of {self._header(at)}, and none was applied. "
                f"If that is wrong, give --unit {column.name}=UNIT."
            )
            return ""
        [text] = stated.values()
        self._sheet.notes.append(f"Read {self._header(at)} in {shown(text)}, as the title says.")
        return squash(text)

    def _header(self, at: int) -> str:
        return shown(self._sheet.as_written(at))


def _keys(texts: pa.Array) -> list[str]:
    return [
        "" if gap else squash(text) for text, gap in zip(texts.to_pylist(), is_missing(texts), strict=True)
    ]
