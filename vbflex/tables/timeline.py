"""A column of times as instants. The column as a whole settles what one cell leaves open."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from vbflex.tables.cells import Reject, distinct, is_missing
from vbflex.tables.instants import FIRST_YEAR, LAST_YEAR, NOT_A_TIME, Written, clock_change_fault, read_time
from vbflex.tables.ranges import RANGE_MARK, starts_of_ranges
from vbflex.tables.sheet import Mask, mask_of

Times = NDArray[np.datetime64]
_NAT = np.datetime64("NaT", "us")
_LETTERED = r"(?i)(\d)[ab](:\d\d)|(\d:\d\d) ?[ab]$"
_TURN = r"(?i)^[^:]*[T ]0?\d({0}:\d\d|:\d\d ?{0}$)"  # of a range, the start's letter counts
_SAMPLE = 50


class Stamps(NamedTuple):
    """Each row's time as it is written: on the wall clock where `local`, else in UTC.

    `turn` is 1 or 2 where a row says in which pass of autumn's repeated hour it is, as `2A:00` and `2B:00` do.
    """

    times: Times
    local: Mask
    turn: NDArray[np.integer]


def read_stamps(
    cells: pa.ChunkedArray, reject: Reject, notes: list[str], clock_apart: bool = False
) -> Stamps:
    texts, rows = distinct(cells)
    missing = is_missing(texts)
    texts = pc.if_else(missing, None, texts)
    turn = np.zeros(len(texts), np.int8)
    # Arrow would read a range as an offset. If all the times are ranges, a few of them show it.
    read = None if starts_of_ranges(texts[:: 1 + len(texts) // _SAMPLE], clock_apart) else _read_iso(texts)
    if read is None:
        if mask_of(pc.match_substring_regex(texts, _LETTERED)).any():
            for number, letter in enumerate("ab", start=1):
                turn[mask_of(pc.match_substring_regex(texts, _TURN.format(letter)))] = number
            texts = pc.replace_substring_regex(texts, _LETTERED, r"\1\2\3")
        if mask_of(pc.match_substring_regex(texts, RANGE_MARK)).any() and (
            ranges := starts_of_ranges(texts, clock_apart)
        ):
            texts, doubtful = ranges
            reject(
                np.array(doubtful)[rows],
                "which could be a range or have an offset. Write the start alone, or put a T after the date.",
            )
        read = _read_any(texts, rows, reject, notes)
    times, local = read
    reject((np.isnat(times) & ~missing)[rows], NOT_A_TIME)
    if turn.any() or not (local == local[0]).all() or np.isnat(times).any():
        return Stamps(times[rows], (local & ~np.isnat(times))[rows], turn[rows])
    return Stamps(times[rows], np.full(len(rows), local[0]), np.zeros(len(rows), np.int8))


def localised(
    stamps: Stamps,
    zones: Sequence[tzinfo],
    zone_of_row: NDArray[np.int32],
    series: pd.DataFrame | None,
    reject: Reject,
) -> "pd.Series[pd.Timestamp]":
    """`series` has the columns that tell apart the time series in the table; None if rows have no order."""
    wall, local, turn = stamps
    instants = wall
    if local.any():
        early, late = both_passes(wall, zones[0])
        for number, zone in enumerate(zones[1:], start=1):
            here = zone_of_row == number
            early[here], late[here] = both_passes(wall[here], zone)
        instants = np.where(local, early, wall)
        unsettled = local & np.isnat(early) & ~np.isnat(wall)
        repeated = local & (early < late)
        reject((turn > 0) & local & (early == late), "but the clocks do not repeat that hour.")
        if repeated.any():
            second, settled = _second_pass(wall, repeated & (turn == 0), series)
            second |= repeated & (turn == 2)
            instants[second] = late[second]
            unsettled |= repeated & ~settled & (turn == 0)
        reject(
            unsettled, lambda row: clock_change_fault(wall[row].item(), zones[zone_of_row[row]]) or NOT_A_TIME
        )
        instants[unsettled] = _NAT
    return pd.Series(pd.DatetimeIndex(instants).tz_localize(UTC))


def both_passes(wall: Times, zone: tzinfo) -> tuple[Times, Times]:
    """The first and the last instant at which the clocks show each time. NaT where they skip it."""
    rows, numbers = pd.factorize(wall.view(np.int64))
    times = pd.DatetimeIndex(numbers.view(wall.dtype))
    one, other = (
        times.tz_localize(zone, ambiguous=np.full(len(times), summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy()
        for summer in (True, False)
    )
    early = np.minimum(one, other)[rows]
    return early, early.copy() if np.array_equal(one, other) else np.maximum(one, other)[rows]


def series_numbers(series: pd.DataFrame | None, length: int) -> NDArray[np.int64]:
    """For each row, the number of its time series."""
    if series is None or series.columns.empty:
        return np.zeros(length, np.int64)
    return np.asarray(series.groupby(list(series), dropna=False, observed=True).ngroup(), np.int64)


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
    group = series_numbers(series, len(wall))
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
