"""A column of times as instants. The column as a whole settles what one cell leaves open."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from vbflex.tables.cells import Reject, distinct, is_missing
from vbflex.tables.instants import FIRST_YEAR, LAST_YEAR, NOT_A_TIME, Written, clock_change_fault, read_time
from vbflex.tables.sheet import Mask

Times = NDArray[np.datetime64]
_NAT = np.datetime64("NaT", "us")


def to_times(
    cells: pa.ChunkedArray, zone: tzinfo, series: pd.DataFrame | None, reject: Reject, notes: list[str]
) -> "pd.Series[pd.Timestamp]":
    """`series` has the columns that tell apart the time series in the table; None if rows have no order."""
    texts, rows = distinct(cells)
    missing = is_missing(texts)
    texts = pc.if_else(missing, None, texts)
    times, local = _read_iso(texts) or _read_any(texts, rows, reject, notes)
    reject((np.isnat(times) & ~missing)[rows], NOT_A_TIME)

    wall = pd.DatetimeIndex(np.where(local, times, _NAT))
    one, other = (
        wall.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy()
        for summer in (True, False)
    )
    early, late = np.minimum(one, other), np.maximum(one, other)
    instants = np.where(local, early, times)[rows]
    unsettled = (local & ~np.isnat(times) & np.isnat(early))[rows]
    if (repeated := (early < late)[rows]).any():
        second, settled = _second_pass(times[rows], repeated, series)
        instants[second] = late[rows[second]]
        unsettled |= repeated & ~settled
    reject(unsettled, lambda row: clock_change_fault(times[rows[row]].item(), zone) or NOT_A_TIME)
    instants[unsettled] = _NAT
    return pd.Series(pd.DatetimeIndex(instants).tz_localize(UTC))


def _read_iso(texts: pa.Array) -> tuple[Times, Mask] | None:
    """The times, and which are local, if all are ISO 8601 in the same way."""
    for zone in ("UTC", None):
        with suppress(pa.ArrowInvalid):
            times = texts.cast(pa.timestamp("us", zone)).to_numpy(zero_copy_only=False)
            sane = (times >= np.datetime64(str(FIRST_YEAR))) & (times < np.datetime64(str(LAST_YEAR + 1)))
            return np.where(sane, times, _NAT), np.full(len(times), zone is None)
    return None


def _read_any(
    texts: pa.Array, rows: NDArray[np.int32], reject: Reject, notes: list[str]
) -> tuple[Times, Mask]:
    written = [read_time(text or "") for text in texts.to_pylist()]
    open_order = [time for time in written if time.either_order]
    only_day_first = any(time.day_first and not time.month_first for time in open_order)
    only_month_first = any(time.month_first and not time.day_first for time in open_order)
    month_first = only_month_first and not only_day_first
    if month_first:
        notes.append("Read the dates with the month first, since some of them cannot have the day first.")
    elif not only_day_first and _looks_american(open_order):
        doubtful = np.array([time.day_first != time.month_first for time in written])
        reject(doubtful[rows], "which could have the day or the month first. Write dates like 2026-07-19.")
    chosen = [time.month_first if month_first else time.day_first for time in written]
    naive = [time.astimezone(UTC).replace(tzinfo=None) if time and time.tzinfo else time for time in chosen]
    times = pa.array(naive, pa.timestamp("us")).to_numpy(zero_copy_only=False)
    return times, np.array([time is not None and time.tzinfo is None for time in chosen], dtype=bool)


def _looks_american(written: Sequence[Written]) -> bool:
    """Whether dates that fit both orders come with AM and PM, or are neighbours only with the month first."""
    pairs = [(time.day_first, time.month_first) for time in written if time.day_first and time.month_first]
    if not pairs:
        return False

    def span(times: Sequence[datetime]) -> timedelta:
        return max(time.date() for time in times) - min(time.date() for time in times)

    day_first, month_first = zip(*pairs, strict=True)
    return span(month_first) < timedelta(days=12) < span(day_first) or (
        any(time.twelve_hour for time in written) and span(day_first) >= span(month_first)
    )


def _second_pass(wall: Times, repeated: Mask, series: pd.DataFrame | None) -> tuple[Mask, Mask]:
    """Which rows in the hour that autumn repeats belong to its second pass, and for which that is known."""
    second, settled = np.zeros_like(repeated), np.zeros_like(repeated)
    if series is None:
        return second, settled
    keys = series.assign(_all=0)
    group = keys.groupby(list(keys), dropna=False, observed=True).ngroup().to_numpy()
    steps_s = pd.Series(wall).groupby(group).diff().dt.total_seconds()
    newest_first = (steps_s.clip(-1, 1).groupby(group).sum() < 0).to_numpy()
    at = np.flatnonzero(repeated)
    for members in pd.Series(at).groupby([group[at], wall[at].astype("datetime64[D]")]).indices.values():
        rows = at[members][:: -1 if newest_first[group[at[members[0]]]] else 1]
        steps_back = np.flatnonzero(wall[rows][1:] <= wall[rows][:-1])
        if len(steps_back) == 1:
            second[rows[steps_back[0] + 1 :]] = settled[rows] = True
        elif len(rows) % 2 == 0 and (np.unique(wall[rows], return_counts=True)[1] == 2).all():
            # Sorted by the wall clock: 02:00, 02:00, 02:15, 02:15.
            second[rows], settled[rows] = pd.Series(wall[rows]).duplicated().to_numpy(), True
    return second, settled
