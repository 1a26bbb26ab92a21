"""Reading a fleet snapshot."""

import difflib
from collections.abc import Callable
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from vbflex.fleet.calibration.season import check_fitted_season
from vbflex.fleet.checks import check_devices, leave_out_unfitted, note_unused_cells
from vbflex.fleet.columns import FLEET_COLUMNS, MODEL_COLUMNS, PLAIN_POWER
from vbflex.fleet.home_assistant import snapshot_sheet
from vbflex.fleet.snapshot import FIT_STATUSES, Fleet
from vbflex.fleet.state import check_state, set_aside_outliers, settle_time
from vbflex.fleet.statements import read_devices
from vbflex.tables import Column, Source, Table
from vbflex.tables.columns import Headers
from vbflex.tables.home_assistant import ENTITY_COLUMNS, is_home_assistant
from vbflex.tables.problems import shown
from vbflex.tables.reading import open_sheet
from vbflex.tables.sheet import Sheet
from vbflex.tables.text import squash
from vbflex.times import MADRID

_WORDS_LOOKED_AT = 1000
_LEAST_RATED_KW = (0.03, 0.2)  # of a fridge, and of any other kind


def read_fleet(source: Source, *, zone: ZoneInfo = MADRID, now: datetime | None = None) -> Fleet:
    """Read and check a snapshot, from CSV, TSV, XLSX, JSON or Parquet.

    Times without an offset are in `zone`. If `now` is given, a snapshot that is mostly from after it is refused.

    Raises:
        TableError: with every problem found, up to a cap.
    """

    def check(table: Table) -> None:
        check_devices(table)
        check_state(table, now)

    return snapshot_of(read_fleet_table(source, check, zone), now)


def snapshot_of(table: Table, now: datetime | None) -> Fleet:
    """The fleet in a checked table, less the devices that cannot be bid."""
    measured_at = settle_time(table, now)
    leave_out_unfitted(table)
    note_unused_cells(table)
    table.frame = _with_plain_fit(table.frame)
    set_aside_outliers(table)
    check_fitted_season(table, measured_at or now)
    synthetic = bool((table.numbers("synthetic") == 1).any())
    return Fleet.of(table.frame, measured_at, tuple(table.notes), synthetic)


def _with_plain_fit(frame: pd.DataFrame) -> pd.DataFrame:
    """These cells are only shown, so one that makes no sense is left empty."""
    cells = frame.reindex(columns=["fit_status", "fit_quality"])
    if cells.isna().all(axis=None):
        return frame.drop(columns=cells.columns, errors="ignore")
    status, text = cells["fit_status"].astype("str").str.lower(), cells["fit_quality"].astype("str")
    quality = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
    return frame.assign(
        fit_status=status.where(status.isin(FIT_STATUSES)), fit_quality=quality.where(quality.between(0, 1))
    )


def read_fleet_table(
    source: Source, check: Callable[[Table], None], zone: ZoneInfo = MADRID, nameplates: bool = False
) -> Table:
    """With `nameplates`, a volume counts even where no model is named."""
    sheet = open_sheet(source, (*FLEET_COLUMNS, *MODEL_COLUMNS, *ENTITY_COLUMNS))
    if is_home_assistant(sheet):
        sheet = snapshot_sheet(sheet)
    columns = [c for c in FLEET_COLUMNS if c.name != "control" or not _is_foreign(sheet, c)]
    if len(columns) < len(FLEET_COLUMNS):
        sheet.notes.append(
            "control says neither full nor cut, so all devices are taken to start on command. For relays, write cut."
        )
    model, volume = MODEL_COLUMNS[:2]
    if Headers([model]).score(sheet.header) and not _is_foreign(sheet, model):
        columns += MODEL_COLUMNS
    elif nameplates:
        columns.append(volume)
    rated = Headers([column for column in columns if column.name == "rated_power_kw"]).score(sheet.header)
    if not rated and [m.suffix != "" for m in map(Headers([PLAIN_POWER]).match, sheet.header) if m] == [True]:
        columns.append(PLAIN_POWER)

    def check_all(table: Table) -> None:
        _settle_plain_power(table)
        check(table)

    return read_devices(sheet, columns, zone, check_all)


def _settle_plain_power(table: Table) -> None:
    """It is the rated power, unless some device has as little as it would draw at rest."""
    if PLAIN_POWER.name not in table:
        return
    power_kw, title = table.frame.pop(PLAIN_POWER.name), table.headers.pop(PLAIN_POWER.name)
    least_kw = np.where(table.frame["kind"] == "fridge", *_LEAST_RATED_KW)
    readable = [problem for problem in table.problems if problem.column != PLAIN_POWER.name]
    if (power_kw < least_kw).any() or len(readable) < len(table.problems):
        table.problems = readable
        table.notes.append(
            f"Ignored the column {shown(title)}. If it is the rated power, name it rated_power_kw."
        )
    else:
        table.frame["rated_power_kw"], table.headers["rated_power_kw"] = power_kw, title
        table.notes.append(f"Took the column {shown(title)} as the rated power.")


def _is_foreign(sheet: Sheet, column: Column) -> bool:
    """Whether a column of that name is about something else, as a `model` of product names is."""
    ours = [squash(word) for value, others in column.words.items() for word in (value, *others)]
    for title, cells in zip(sheet.header, sheet.cells, strict=True):
        if Headers([column]).match(title):
            words = [squash(word) for word in pc.unique(cells)[:_WORDS_LOOKED_AT].to_pylist() if word]
            slips = (word.isalpha() and difflib.get_close_matches(word, ours, 1, 0.75) for word in words)
            return not (set(words) & set(ours) or all(slips))
    return False
