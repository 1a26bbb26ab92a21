"""Cells as text, flags and words."""

import difflib
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from vbflex.tables.columns import Column
from vbflex.tables.problems import shown
from vbflex.tables.sheet import Mask, mask_of
from vbflex.tables.text import FORMULA_START, squash

_NO_VALUE = ["", "nan", "null", "none", "n/a", "#n/a", "#n/d", "<na>", "\\n"]
# These could be somebody's name for a thing, so in a column of text they are kept.
_NO_READING = [
    *_NO_VALUE,
    *(
        "na",
        "nat",
        "n.a.",
        "n/d",
        "nd",
        "s/d",
        "-",
        "--",
        "---",
        "–",
        "\u2014",
        "?",
        "-nan",
        "nil",
        "undefined",
    ),
    *("unavailable", "unknown", "missing", "offline", "desconocido", "no disponible", "sin datos"),
]
_FLAGS = {
    "true": ("1", "on", "yes", "y", "t", "si", "s", "verdadero", "v", "encendido", "encendida"),
    "false": ("0", "off", "no", "n", "f", "falso", "apagado", "apagada"),
}
_UNKNOWN, _MISSING = -2, -1
_SAMPLE_ROWS = 200


class Reject(Protocol):
    """Records a problem for each row of a mask. `cause` completes "COLUMN is 'CELL', ..." for a row."""

    def __call__(self, rows: Mask, cause: str | Callable[[int], str]) -> None: ...


def is_missing(cells: pa.Array) -> Mask:
    return mask_of(pc.is_in(pc.ascii_lower(cells), pa.array(_NO_READING)))


def distinct(cells: pa.ChunkedArray) -> tuple[pa.Array, NDArray[np.int32]]:
    """The different texts of a column, and which of them each row has."""
    encoded = cells.combine_chunks().dictionary_encode()
    return encoded.dictionary, encoded.indices.to_numpy()


def replaced(cells: pa.ChunkedArray, pattern: str, replacement: str) -> pa.ChunkedArray:
    """For a column of few different texts, such as dates, each of which is then searched only once."""
    texts, rows = distinct(cells)
    changed = pc.replace_substring_regex(texts, pattern, replacement)
    return cells if changed.equals(texts) else pa.chunked_array([changed.take(rows)])


def some_match(cells: pa.ChunkedArray, pattern: str) -> bool:
    """Whether a pattern is found in a `sample` of the cells."""
    return bool(mask_of(pc.match_substring_regex(sample(cells), pattern)).any())


def sample(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Cells from all through a column. The step is odd, or it could pick only whole hours."""
    return cells[:: len(cells) // _SAMPLE_ROWS | 1]


def to_text(cells: pa.ChunkedArray, column: Column) -> "pd.Series[str]":
    if any(pc.any(pc.starts_with(cells, mark)).as_py() for mark in "'="):
        cells = pc.replace_substring_regex(cells, '^="([^"]*)"$', r"\1")  # how exports protect leading zeros
        cells = pc.replace_substring_regex(cells, f"^'({FORMULA_START})", r"\1")
    if not mask_of(pc.string_is_ascii(cells)).all():  # macOS writes an accent as a character of its own
        composed = [unicodedata.normalize("NFC", text) for text in cells.to_pylist()]
        cells = pa.chunked_array([composed], pa.string())
    empty = pc.is_in(pc.ascii_lower(cells), pa.array([""] if column.required else _NO_VALUE))
    return pd.Series(pd.array(pc.if_else(empty, None, cells), dtype="str"))


def to_flags(cells: pa.ChunkedArray, column: Column, reject: Reject) -> NDArray[np.float64]:
    words = {value: (*_FLAGS[value], *column.words.get(value, ())) for value in ("false", "true")}
    codes = _codes(pc.replace_substring_regex(cells, r"^([01])[.,]0+$", r"\1"), words)
    reject(codes == _UNKNOWN, "which is neither true nor false. Write true, false, 1 or 0.")
    return np.where(codes < 0, np.nan, codes)


def to_words(cells: pa.ChunkedArray, column: Column, reject: Reject) -> "pd.Categorical[Any]":
    values = [value for value in column.words if value]
    codes = _codes(cells, column.words)

    def cause(row: int) -> str:
        close = difflib.get_close_matches(cells[row].as_py()[:100].lower(), values, n=1, cutoff=0.75)
        return f"which is not one of {', '.join(values)}." + (
            f" Did you mean {shown(close[0])}?" if close else ""
        )

    reject(codes == _UNKNOWN, cause)
    return pd.Categorical.from_codes(codes.clip(min=_MISSING), dtype=pd.CategoricalDtype(values))


def _codes(cells: pa.ChunkedArray, words: Mapping[str, Sequence[str]]) -> NDArray[np.int16]:
    """For each row, the position of its word among the values that are not "", or a negative mark."""
    positions = {value: at for at, value in enumerate(filter(None, words))}
    known = {
        squash(spelling): positions.get(value, _MISSING)
        for value, others in words.items()
        for spelling in (value, *others)
        if spelling
    }
    texts, rows = distinct(cells)
    # Only what starts with a letter is squashed, or -1 would pass for 1.
    codes = [known.get(squash(text) if text[:1].isalpha() else text, _UNKNOWN) for text in texts.to_pylist()]
    found = np.array(codes, np.int16)
    found[(found == _UNKNOWN) & is_missing(texts)] = _MISSING
    return found[rows]
