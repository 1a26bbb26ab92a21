"""Prices that are numbers, but probably not the price: another unit, or a sum that ESIOS made."""

from datetime import UTC, datetime
from enum import Enum, auto

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vbflex.markets.calendar import local_instant
from vbflex.markets.prices.periods import DAY_AHEAD_QUARTERS_SINCE, Floats
from vbflex.times import MADRID, local_text

_HOUR_S = 3600
_HALF_A_DAY_S = 12 * _HOUR_S
# Sunny hours clear at a few cents a MWh, but an evening does not. Capacity costs a few euros a MW.
_LEAST_PEAK_EUR_MWH, _LEAST_PEAK_EUR_MW = 1.0, 0.1
_MOST_USUAL_EUR_MWH = 5_000.0
_DOUBLED = (1.6, 2.5)
_QUARTERS_SINCE_S = local_instant(DAY_AHEAD_QUARTERS_SINCE).timestamp()  # the last of the markets to change


class Origin(Enum):
    """A plain table's unit is in doubt. ESIOS's is not, but it may have added prices up."""

    TABLE = auto()
    PUBLISHER = auto()
    ESIOS_REPLY = auto()
    ESIOS_EXPORT = auto()


def screened(
    series: str, starts_s: Floats, prices: Floats, origin: Origin, stated_hourly: bool | None
) -> tuple[Floats, list[str]]:
    """One series in time order, without the prices that must not be used, and warnings of the doubtful ones."""
    if origin is Origin.PUBLISHER:
        return prices, []
    known = np.flatnonzero(~np.isnan(prices))
    times = pd.DatetimeIndex(pd.to_datetime(starts_s[known], unit="s", utc=True)).tz_convert(MADRID)
    frame = pd.DataFrame({"start_s": starts_s[known], "price": prices[known], "day": times.date})
    if origin is Origin.TABLE:
        warnings = _unit_doubts(series, frame)
    else:
        warnings = _hourly_sums(series, frame, origin, stated_hourly)
    # An energy price may well exist in only one of the two hours.
    always = origin is Origin.ESIOS_EXPORT and "_energy_" not in series
    if (summed := _summed_in_autumn(times, frame, always)).any():
        prices = prices.copy()
        prices[known[summed]] = np.nan
        warnings.append(
            f"the hour that the clocks repeat has one price, at {_text(frame['start_s'][summed].min())}, which "
            "may be the sum of both, as ESIOS exports it. Both are left without a price."
        )
    return prices, warnings


def _unit_doubts(series: str, frame: pd.DataFrame) -> list[str]:
    if len(frame) > 1 and frame["price"].median() > _MOST_USUAL_EUR_MWH:
        return [f"half of the prices are above {frame['price'].median():,.0f} €/MWh. Check their unit."]
    capacity = "_capacity_" in series
    least = _LEAST_PEAK_EUR_MW if capacity else _LEAST_PEAK_EUR_MWH
    days = frame.assign(size=frame["price"].abs()).groupby("day")
    peaks, spans_s = days["size"].max(), days["start_s"].max() - days["start_s"].min()
    # Among dearer days, only a whole one of small and positive prices is suspect.
    whole = (spans_s >= _HALF_A_DAY_S) & (days["price"].min() > 0) & ("_energy_" not in series)
    low = (peaks > 0) & (peaks < least) & (whole | (peaks.max() < least))
    if not low.any():
        return []
    day, small, large = low.idxmax(), *(("€/kW", "€/MW") if capacity else ("€/kWh", "€/MWh"))
    return [
        f"no price of {day} is above {peaks[day]:g}, so they look like {small}, but were taken as {large}. "
        f"If they are {small}, write that in the header, and import the file again."
    ]


def _hourly_sums(series: str, frame: pd.DataFrame, origin: Origin, stated_hourly: bool | None) -> list[str]:
    """Asked for hours, ESIOS adds up the quarter-hours unless it is told to take their mean."""
    suspect = [
        str(day)
        for day, starts_s in frame.groupby("day")["start_s"]
        if (starts_s % _HOUR_S == 0).all()
        and (stated_hourly or (starts_s.diff() == _HOUR_S).any())
        and (
            "_capacity_" in series
            or stated_hourly is False
            or (origin is Origin.ESIOS_EXPORT and starts_s.min() >= _QUARTERS_SINCE_S)
        )
    ]
    if not suspect:
        return []
    return [
        f"the prices of {suspect[0]} are hourly, and ESIOS makes an hour's by summing its quarter-hours, so they "
        "may be four times too high. Download them by quarter-hour, and import them again."
    ]


def _summed_in_autumn(times: pd.DatetimeIndex, frame: pd.DataFrame, always: bool) -> NDArray[np.bool_]:
    """The rows of a repeated hour that is there once, if they are about twice their neighbours or `always`."""
    summed = np.zeros(len(frame), bool)
    repeated = times.tz_localize(None).tz_localize(MADRID, ambiguous="NaT").isna()
    starts_s, prices = frame["start_s"].to_numpy(), frame["price"].to_numpy()
    for year in times[repeated].year.unique():
        rows = np.flatnonzero(repeated & (times.year == year))
        if len(np.unique(starts_s[rows] // _HOUR_S)) > 1:
            continue
        is_first = bool(times[rows[0]].dst())
        if (rows[-1] + 1 == len(frame)) if is_first else (rows[0] == 0):
            continue  # the file only ends or begins between the two
        around = prices[[at for at in (rows[0] - 1, rows[-1] + 1) if 0 <= at < len(frame)]].mean()
        summed[rows] = always or (around != 0 and _DOUBLED[0] < prices[rows].mean() / around < _DOUBLED[1])
    return summed


def _text(epoch_s: float) -> str:
    return local_text(datetime.fromtimestamp(epoch_s, UTC))
