"""Periods that are numbered within their day (1 to 24, 1 to 96, `H1Q1`), or stamped with their ends."""

import re
from datetime import tzinfo
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from vbflex.tables.cells import Reject, distinct
from vbflex.tables.sheet import Mask
from vbflex.tables.timeline import Stamps, Times, both_passes, series_numbers

# What a header says of its numbers. A `start` counts hours from 0 and an `end` from 1; an `hour` may do either.
Counting = Literal["start", "end", "hour", "period", "quarter"]
Integers = NDArray[np.int64]

LABEL = r"(?i)^(?:h?(?P<number>\d{1,3})(?:[.,]0+)?h?(?P<turn>[ab])?(?:q(?P<quarter>[1-4]))?)$"
_MINUTE, _HOUR, _DAY = (np.timedelta64(1, unit) for unit in ("m", "h", "D"))
MOST_HOURS = 25
_STAMPS_THAT_SHOW_A_STEP = 12


class UnclearNumberingError(Exception):
    """The numbers fit two ways of counting. `of_length` says that the doubt is the length of a period."""

    def __init__(self, of_length: bool) -> None:
        self.of_length = of_length


class Numbered(NamedTuple):
    """`ending_hours` says that the numbers are of whole hours, counted from 1."""

    stamps: Stamps
    ending_hours: bool


def numbered_starts(
    days: Times,
    labels: pa.ChunkedArray,
    counting: Counting,
    zone: tzinfo,
    series: pd.DataFrame | None,
    reject: Reject,
) -> Numbered:
    """Where each row's period starts. `days` has each row's midnight on the wall clock.

    On a day when the clocks change, markets count the hours that pass, to 23 or 25. Other files go by the clock,
    and so skip a number or repeat one.
    """
    texts, rows = distinct(labels)
    parts = np.array([_parts(text) for text in texts.to_pylist()], np.int64)[rows]
    number, turn, quarter = parts.T
    known = (number >= 0) & ~np.isnat(days)
    reject(~np.isnat(days) & ~known, "which is not an hour or a period. Write it like 18:00, 19 or H19Q1.")
    midnight, following = (both_passes(days + offset, zone)[0] for offset in (0 * _DAY, _DAY))
    known &= ~np.isnat(midnight) & ~np.isnat(following)
    day_min = np.where(known, following - midnight, _DAY) // _MINUTE
    highest = _most_of_day(np.where(known, number, 0), days)

    if (quarter > 0).any():
        reject(known & (quarter == 0), "which lacks the quarter that other rows have.")
        step_min = np.full(len(days), 60)
    else:
        step_min = _step_min(highest, day_min, days, known, counting)
    first = _first_number(
        number[known], (highest * step_min >= day_min.clip(max=1440))[known], counting, step_min
    )
    minute = (number - first) * step_min + 15 * (quarter - 1).clip(min=0)

    last_min = (highest - first + 1) * step_min
    repeats = pd.DataFrame(
        {"series": series_numbers(series, len(days)), "day": days, "minute": minute}
    ).duplicated()
    by_clock = np.where(
        day_min < 1440,
        last_min > day_min,
        (last_min <= 1440) & _most_of_day(repeats.to_numpy() | (turn > 0), days),
    )
    # A day that is cut short shows which way it counts only by a number that it skips.
    skipped = np.isnat(both_passes(days + minute * _MINUTE, zone)[0]) & known
    unclear = (day_min < 1440) & (last_min < day_min) & ~_most_of_day(skipped, days)
    unclear |= (day_min > 1440) & (last_min <= 1440) & ~by_clock & ((first == 0) | (last_min == 1440))
    by_clock |= (first == 0) & unclear
    wall, passed = days + minute * _MINUTE, midnight + minute * _MINUTE
    moved = both_passes(wall, zone)[0] != passed
    reject(
        known & unclear & moved & (first == 1),
        "on a day when the clocks change, and that day is not complete. Write the time at which each period starts.",
    )
    beyond = known & ((minute < 0) | (minute >= np.where(by_clock, 1440, day_min)))
    reject(beyond, "which is not a period of that day.")
    times = np.where(known & ~beyond, np.where(by_clock, wall, passed), np.datetime64("NaT", "us"))
    stamps = Stamps(times, by_clock, np.where(by_clock, turn, 0))
    if first:
        stamps = _across_changes(stamps, step_min * _MINUTE, zone, series)
    return Numbered(stamps, first == 1 and not (quarter > 0).any() and bool((step_min == 60).all()))


def starts_from_ends(ends: Stamps, zone: tzinfo, series: pd.DataFrame | None) -> Stamps:
    """A period is as long as the stamps are apart, up to an hour. That is judged day by day, where a day shows it."""
    known = ~np.isnat(ends.times)
    days = (ends.times - _MINUTE).astype("datetime64[D]")
    minute = np.where(known, ends.times - days, _HOUR) // _MINUTE
    shown = pd.DataFrame({"day": days, "minute": minute})[known].drop_duplicates().groupby("day")["minute"]
    own = shown.agg(lambda minutes: np.gcd.reduce([60, *minutes]))[shown.size() >= _STAMPS_THAT_SHOW_A_STEP]
    step = own.reindex(days).fillna(np.gcd.reduce(minute, initial=60)).to_numpy(np.int64) * _MINUTE
    return _across_changes(ends._replace(times=ends.times - step), step, zone, series)


def _across_changes(
    starts: Stamps, step: NDArray[np.timedelta64], zone: tzinfo, series: pd.DataFrame | None
) -> Stamps:
    """Mend the one start that is an hour out where a period's end is stamped by the clock after its change."""
    wall = np.where(starts.local, starts.times, np.datetime64("NaT", "us"))
    (early, late), (end_early, end_late) = (
        both_passes(wall, zone),
        both_passes(np.asarray(wall + step, wall.dtype), zone),
    )
    in_spring = np.isnat(early) & ~np.isnat(end_early) & ~np.isin(wall - _HOUR, wall)
    again = pd.DataFrame({"series": series_numbers(series, len(wall)), "wall": wall}).duplicated().to_numpy()
    enters = (early == late) & (end_early < end_late)
    in_autumn = enters & np.where(starts.turn > 0, starts.turn == 2, again)
    turn = np.where(enters, 1 * (starts.turn == 2), starts.turn)
    if (enters & (starts.turn > 0)).any():  # the period that ends with the repeated hour bears no letter
        turn = np.where((early < late) & (end_early == end_late) & (turn == 0), 2, turn)
    return Stamps(starts.times + _HOUR * (in_autumn * 1 - in_spring * 1), starts.local, turn)


def _parts(label: str) -> tuple[int, int, int]:
    """
    >>> _parts("H19Q2"), _parts("2B"), _parts("x")
    ((19, 0, 2), (2, 2, 0), (-1, 0, 0))
    """
    if not (found := re.match(LABEL, label, re.ASCII)):
        return -1, 0, 0
    return int(found["number"]), " ab".index((found["turn"] or " ").lower()), int(found["quarter"] or 0)


def _step_min(highest: Integers, day_min: Integers, days: Times, known: Mask, counting: Counting) -> Integers:
    """Day by day, since markets went from hours to quarter-hours at a midnight, and never back."""
    if counting == "quarter":
        return np.full(len(days), 15)
    if counting != "period" and (highest < 92 - 1).all():
        return np.full(len(days), 60)
    if 46 <= highest.max() <= 50:  # whole days of half-hours look the same
        raise UnclearNumberingError(of_length=True)
    shown = np.select([highest > MOST_HOURS, 60 * (highest + 1) >= day_min], [15, 60], np.nan)
    of_day = pd.Series(shown[known]).groupby(days[known]).first().ffill().bfill().cummin()
    if of_day.isna().any():
        raise UnclearNumberingError(of_length=True)
    return of_day.reindex(days).fillna(60).to_numpy(np.int64)


def _first_number(numbers: Integers, reaches_end: Mask, counting: Counting, step_min: Integers) -> int:
    if counting == "start" or (counting != "end" and (numbers == 0).any()):
        return 0
    if counting == "hour" and len(numbers) and not reaches_end.any() and (step_min == 60).all():
        raise UnclearNumberingError(of_length=False)
    return 1


def _most_of_day(values: np.ndarray, days: Times) -> np.ndarray:
    return pd.Series(values).groupby(days.astype(np.int64)).transform("max").to_numpy()
