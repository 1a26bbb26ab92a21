"""Cells that hold several numbers, with spaces between them, such as a daily profile."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from vbflex.fleet.model_error import ERROR_COLUMNS, ERROR_SHAPE

# For each such column, how many numbers a cell may have. Fewer than the most are repeated.
LIST_LENGTHS = {
    "draw_profile": (24, 48),
    "draw_sizes": (4,),
    "gains_kw": (1, 24, 48),
    **dict.fromkeys(ERROR_COLUMNS, (ERROR_SHAPE[0] * ERROR_SHAPE[1],)),
}
_NUMBER = r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?"


def list_cell(values: Iterable[float], digits: int = 3) -> str:
    """The numbers as one cell.

    >>> list_cell([0.12345, 2.0, -0.0])
    '0.123 2 0'
    """
    return " ".join(f"{round(float(value), digits) + 0.0:g}" for value in values)


def distinct_lists(cells: "pd.Series[Any]", name: str) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
    """The different lists of a column, as rows, and which of them each cell has.

    The last row is NaN, and stands for an empty cell. The row of a malformed cell is NaN too.
    """
    coded, lengths = cells.astype("category").cat, LIST_LENGTHS[name]
    texts = pc.utf8_trim_whitespace(pa.array(coded.categories, pa.string()))
    sound = pc.match_substring_regex(texts, rf"^{_NUMBER}(\s+{_NUMBER})*$")
    lists = pc.ascii_split_whitespace(pc.replace_substring(pc.if_else(sound, texts, "nan"), ",", "."))
    numbers, counts = lists.flatten().cast(pa.float32()).to_numpy(), pc.list_value_length(lists).to_numpy()
    rows = np.full((len(texts) + 1, lengths[-1]), np.nan, np.float32)
    for length in lengths:
        chosen = np.flatnonzero(counts == length)
        rows[chosen] = numbers[(np.cumsum(counts) - counts)[chosen, None] + np.arange(lengths[-1]) % length]
    return rows, coded.codes.to_numpy().astype(np.int64)
