"""Putting hourly and quarter-hourly prices on the quarter-hours that they are for."""

from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vbflex.tables.problems import counted
from vbflex.times import MADRID, PERIOD_MIN, local_text

Floats = NDArray[np.float64]

DAY_AHEAD_QUARTERS_SINCE = date(2025, 10, 1)
PERIOD_S = 60 * PERIOD_MIN
_PER_HOUR = 60 // PERIOD_MIN
_MAX_BRIDGED_PERIODS = _PER_HOUR
_HOURS_THAT_SHOW_AN_HOURLY_DAY = 12


def lengths_of(starts_s: Floats, stated_hourly: bool | None) -> NDArray[np.int64]:
    """How many quarter-hours each price covers, where a file gives only their starts."""
    return np.where(_hourly((starts_s // PERIOD_S).astype(np.int64), stated_hourly), _PER_HOUR, 1)


def on_quarter_hours(
    starts_s: Floats, lengths: NDArray[np.int64], prices: Floats, *, only_when_activated: bool
) -> tuple[dict[datetime, float], list[str]]:
    """The price of each quarter-hour, and warnings. A gap of up to an hour keeps the price before it.

    A price that exists `only_when_activated` is never carried into a gap.
    """
    known = ~np.isnan(prices)
    periods, lengths, prices = (starts_s[known] // PERIOD_S).astype(np.int64), lengths[known], prices[known]

    gaps = np.append(np.diff(periods) - lengths[:-1], 0)
    idle = (gaps > 0) & only_when_activated
    short = (gaps > 0) & (gaps <= _MAX_BRIDGED_PERIODS) & ~idle
    long = (gaps > _MAX_BRIDGED_PERIODS) & ~idle
    warnings = []
    for found, report in (
        (short, "bridged {} of up to an hour with the price before; the first begins at {}."),
        (long, "left {} of over an hour without a price; the first begins at {}."),
        (idle, "left {} without a price, as when nothing is activated; the first begins at {}."),
    ):
        if found.any():
            first = datetime.fromtimestamp(int((periods + lengths)[found][0]) * PERIOD_S, UTC)
            warnings.append(report.format(counted(int(found.sum()), "gap"), local_text(first)))

    spans = zip(periods.tolist(), (lengths + gaps * short).tolist(), prices.tolist(), strict=True)
    values = {
        datetime.fromtimestamp(period * PERIOD_S, UTC): price
        for start, length, price in spans
        for period in range(start, start + length)
    }
    return values, warnings


def _hourly(periods: NDArray[np.int64], stated_hourly: bool | None) -> NDArray[np.bool_]:
    """Which prices are for a whole hour. It is judged day by day, since markets changed over at midnight.

    A sparse quarter-hourly series can have a day whose few prices all fall on the hour, so once quarter-hours
    have appeared a day needs many whole hours to count as hourly.
    """
    day = pd.to_datetime(periods * PERIOD_S, unit="s", utc=True).tz_convert(MADRID).date
    off_the_hour = pd.Series(periods % _PER_HOUR > 0).groupby(day)
    quartered = off_the_hour.transform("any").to_numpy()
    full = off_the_hour.transform("size").to_numpy() >= _HOURS_THAT_SHOW_AN_HOURLY_DAY
    before_quarters = ~np.logical_or.accumulate(quartered)
    if stated_hourly is None:
        stated_hourly = (
            len(periods) > 1 if before_quarters.all() else _PER_HOUR in np.diff(periods[before_quarters])
        )
    return np.asarray(~quartered & (full | (before_quarters & stated_hourly)))
