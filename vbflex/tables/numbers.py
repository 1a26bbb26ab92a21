"""Cells as numbers, with a decimal point or a decimal comma.

Only `1.234` and `1,234` can be read both ways. They follow the other numbers of their column, then those of
the file, then the file's separator; when none of these decides, they are refused.
"""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from vbflex.errors import InputError
from vbflex.tables.cells import Reject, is_missing
from vbflex.tables.problems import shown
from vbflex.tables.sheet import Mask, mask_of
from vbflex.tables.text import squash
from vbflex.tables.units import SAME, Conversion

_EITHER_WAY = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_FORMS = {
    ".": r"^[+-]?((\d+|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?|\.\d+)([eE][+-]?\d+)?$",
    ",": r"^[+-]?((\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?|,\d+)([eE][+-]?\d+)?$",
}
_OTHER = {".": ",", ",": "."}
_UNIT_IN_CELL = r"^(?P<before>€?) ?(?P<number>[-+\d.,]*\d)\s?(?P<after>[^\d]*)$"


class NumberStyle:
    """What a file as a whole shows about its decimal mark. Nothing is examined until a cell is in doubt."""

    def __init__(self, columns: Sequence[pa.ChunkedArray], delimiter: str | None) -> None:
        self._columns = columns
        self.delimiter = delimiter

    @cached_property
    def may_use_commas(self) -> bool:
        return self.delimiter == ";" or any(
            mask_of(pc.match_substring(cells, ",")).any() for cells in self._columns
        )

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that some cell shows beyond doubt."""
        return set().union(*(_clear_marks(_fits(cells)) for cells in self._columns))


def to_numbers(
    cells: pa.ChunkedArray,
    unit: Conversion,
    unit_spellings: set[str],
    style: NumberStyle,
    reject: Reject,
    gaps: bool = False,
) -> NDArray[np.float64]:
    """The column in vbflex's unit, with NaN where a cell is missing or wrong.

    A column of readings that may have `gaps` can mark them with an M, as weather stations do.
    """
    values = _plain(cells)
    if values is None or (style.may_use_commas and _matches(cells, _EITHER_WAY).any()):
        cells = pc.if_else(pc.equal(cells, "M"), "", cells) if gaps else cells
        values = _as_people_write(cells, unit_spellings, style, reject)
    with np.errstate(over="ignore"):
        values = (values - unit.zero) * unit.times / unit.over
    reject(np.isinf(values), "which is not a finite number.")
    values[np.isinf(values)] = np.nan
    return values


def read_number(text: str, what: str, unit_spellings: set[str]) -> float | None:
    """One typed number, read as a cell would be. It has no neighbours to settle a doubt. None if it is blank.

    >>> read_number("20,50", "price", set()), read_number("1.234,5 MW", "volume", {"mw"})
    (20.5, 1234.5)
    """
    if not (cell := text.strip()):
        return None
    cells = pa.chunked_array([[cell.encode(errors="replace").decode()]], pa.string())
    bare = _without_ornament(cells, unit_spellings)
    if _matches(bare, _EITHER_WAY).any():
        raise InputError(f"The {what} is {shown(cell)}, {_why_doubtful(bare[0].as_py())}")
    [value] = to_numbers(bare, SAME, unit_spellings, NumberStyle([bare], ";"), lambda rows, cause: None)
    if np.isnan(value):
        raise InputError(f"The {what} is {shown(cell)}, which is not a number. Write it like 12.5 or 12,5.")
    return float(value)


def beyond_doubt(number: float) -> str:
    """A number as text that cannot be taken for thousands.

    >>> beyond_doubt(1.125), beyond_doubt(4.5)
    ('1.1250', '4.5')
    """
    text = repr(number)
    return text + "0" if re.match(_EITHER_WAY, text) else text


def _plain(cells: pa.ChunkedArray) -> NDArray[np.float64] | None:
    """The values if every cell is empty or a number as programs write it."""
    try:
        numbers = pc.if_else(pc.equal(cells, ""), None, cells).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return np.asarray(numbers.to_numpy(), dtype=np.float64)


def _as_people_write(
    cells: pa.ChunkedArray, unit_spellings: set[str], style: NumberStyle, reject: Reject
) -> NDArray[np.float64]:
    missing, fits = is_missing(cells), _fits(cells)
    if not (missing | fits["."] | fits[","]).all():
        cells = _without_ornament(cells, unit_spellings)
        fits = _fits(cells)
    usable, by_comma = fits["."] | fits[","], fits[","] & ~fits["."]
    reject(~(missing | usable), lambda row: _why_not(cells[row].as_py()))

    if (either := _matches(cells, _EITHER_WAY)).any():
        has_comma = mask_of(pc.match_substring(cells, ","))
        marks = _clear_marks(fits) or style.marks
        if style.delimiter is None:  # the format's own numbers have points; only text in it has commas
            by_comma |= either & has_comma
            doubtful = either & has_comma & ("," not in marks)
        elif len(marks) == 1:
            by_comma |= either & (marks == {","})
            doubtful = np.zeros_like(either)
        else:
            by_comma |= either & has_comma
            doubtful = either & (bool(marks) | (has_comma != (style.delimiter == ";")))
        reject(doubtful, lambda row: _why_doubtful(cells[row].as_py()))
        usable &= ~doubtful

    with_point = pc.replace_substring(cells, ",", "")
    if by_comma.any():
        swapped = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
        with_point = pc.if_else(by_comma, swapped, with_point)
    return np.asarray(pc.if_else(usable, with_point, None).cast(pa.float64()).to_numpy(), dtype=np.float64)


def _without_ornament(cells: pa.ChunkedArray, unit_spellings: set[str]) -> pa.ChunkedArray:
    """Undo other ways to write a minus, spaces between thousands, and the column's own unit."""
    cells = pc.replace_substring(cells, "º", "°")  # or normalising would make a letter of it
    cells = pc.replace_substring_regex(
        pc.utf8_normalize(cells, "NFKC"), r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2"
    )
    cells = pc.replace_substring_regex(pc.utf8_ltrim(cells, "'"), "^[−–]", "-")
    grouped = pc.match_substring_regex(cells, r"^[+-]?\d{1,3}([ ']\d{3})+(\D|$)")
    cells = pc.if_else(grouped, pc.replace_substring_regex(cells, r"[ '](\d)", r"\1"), cells)
    parts = pc.extract_regex(cells, _UNIT_IN_CELL)
    stated = pc.binary_join_element_wise(
        pc.struct_field(parts, "before"), pc.struct_field(parts, "after"), ""
    )
    own = [text for text in stated.unique().drop_null().to_pylist() if squash(text) in unit_spellings]
    return pc.if_else(pc.is_in(stated, pa.array(own, pa.string())), pc.struct_field(parts, "number"), cells)


def _fits(cells: pa.ChunkedArray) -> dict[str, Mask]:
    """For each decimal mark, the cells that are numbers under it."""
    return {mark: _matches(cells, form) for mark, form in _FORMS.items()}


def _clear_marks(fits: dict[str, Mask]) -> set[str]:
    return {mark for mark in _FORMS if (fits[mark] & ~fits[_OTHER[mark]]).any()}


def _matches(cells: pa.ChunkedArray, pattern: str) -> Mask:
    return mask_of(pc.match_substring_regex(cells, pattern))


def _why_not(cell: str) -> str:
    if cell.startswith("="):
        return "a formula without its value. Open the file in a spreadsheet and save it again."
    if re.match(_UNIT_IN_CELL, cell[:100]) and (cell[-1].isalpha() or cell[-1] == "%"):
        return (
            "which is not a number in the column's unit. Write the number alone, and its unit in the header."
        )
    return "which is not a number. Write a number, or leave the cell empty."


def _why_doubtful(cell: str) -> str:
    whole, decimal = re.sub("[.,]", "", cell), cell + "0"
    return f"which could have decimals or thousands. Write {decimal} or {whole}."
