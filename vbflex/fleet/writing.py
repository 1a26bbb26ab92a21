"""Writing a fleet as the file that `read_fleet` reads."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from vbflex.fleet.snapshot import Fleet
from vbflex.tables.text import FORMULA_START

_BATCH_ROWS = 100_000


def fleet_csv(fleet: Fleet) -> bytes:
    """UTF-8 CSV that reads back to the same devices. Columns that would say nothing are left out."""
    devices = fleet.without_unseen().devices.dropna(axis="columns", how="all")
    if devices["is_available"].all():
        devices = devices.drop(columns="is_available")
    if "is_on" in devices:
        devices = devices.astype({"is_on": "boolean"})
    if fleet.measured_at:
        devices = devices.assign(measured_at=fleet.measured_at.isoformat())
    if fleet.synthetic:
        devices = devices.assign(synthetic=True)
    blocks = [",".join(devices.columns).encode()]
    for start in range(0, len(devices), _BATCH_ROWS):
        batch = devices.iloc[start : start + _BATCH_ROWS]
        lines = pc.binary_join_element_wise(*(_cells(batch[name]) for name in batch), ",")
        blocks.append("\n".join(lines.to_pylist()).encode())
    return b"\n".join([*blocks, b""])


def _cells(column: pd.Series) -> pa.Array:
    cells = pa.array(column).cast(pa.string()).fill_null("")
    if column.name not in ("device_id", "site"):
        return cells
    cells = pc.replace_substring_regex(
        cells, f"^({FORMULA_START})", r"'\1"
    )  # `spreadsheet_safe`, on a column
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    # Semicolons too: a Spanish spreadsheet would split there, and could find a formula in the second half.
    return pc.if_else(pc.match_substring_regex(cells, '[",;\t\n]'), quoted, cells)
