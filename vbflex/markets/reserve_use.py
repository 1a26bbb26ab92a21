"""An activation history: the share of the aFRR reserve that was called in each hour."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from vbflex.tables import Column, Source, Table, read_table
from vbflex.tables.columns import PERIOD_START
from vbflex.tables.problems import counted, refusal
from vbflex.times import MADRID, local_text

_HOUR = timedelta(hours=1)
_LONGEST = timedelta(days=50 * 366)

SHARE_COLUMNS = tuple(
    Column(name, "number", "share", required=True, gaps=True) for name in ("afrr_up", "afrr_down")
)
_COLUMNS = (PERIOD_START, *SHARE_COLUMNS)


@dataclass(frozen=True, eq=False)
class ReserveUse:
    """`shares` is by [hour from `first`, (up, down)]. NaN is unknown, which is never zero."""

    first: datetime
    shares: NDArray[np.float64] = field(repr=False)
    warnings: tuple[str, ...] = ()

    @property
    def end(self) -> datetime:
        return self.first + len(self.shares) * _HOUR

    def until(self, instant: datetime) -> "ReserveUse":
        """The hours that were over by then."""
        return ReserveUse(self.first, self.shares[: max((instant - self.first) // _HOUR, 0)])

    def of_hour(self, instant: datetime) -> NDArray[np.float64]:
        known = self.first <= instant < self.end
        return np.asarray(self.shares[(instant - self.first) // _HOUR]) if known else np.full(2, np.nan)


def example_use(first: datetime, end: datetime, seed: int = 0) -> ReserveUse:
    """Made-up shares, with about the mean and the spread of real ones. Real ones also persist from hour to hour."""
    hours = range(int(first.timestamp()) // 3600, -(-int(end.timestamp()) // 3600))
    shares = np.array(
        [np.random.default_rng((seed, hour % 2**32)).dirichlet((0.5, 0.5, 1.1))[:2] for hour in hours]
    )
    return ReserveUse(datetime.fromtimestamp(hours[0] * 3600, UTC), shares.round(3))


def read_reserve_use(source: Source, *, zone: ZoneInfo = MADRID) -> ReserveUse:
    """Rows that are less than an hour apart are averaged. A row that lacks either share is left out.

    Raises:
        TableError: with every problem found, up to a cap.
    """
    table = read_table(source, _COLUMNS, zone=zone, series_by=(), check=_check)
    shares = np.column_stack([table.numbers(column.name) for column in SHARE_COLUMNS])
    known = ~np.isnan(shares).any(axis=1)
    if not known.any():
        raise refusal(table.name, "no row has both afrr_up and afrr_down.")
    hours = (table.numbers("time")[known] // _HOUR.total_seconds()).astype(np.int64)
    first, last = (datetime.fromtimestamp(int(hour) * 3600, UTC) for hour in (hours.min(), hours.max()))
    if last - first > _LONGEST:
        raise refusal(
            table.name, f"its times run from {local_text(first)} to {local_text(last)}. Check their years."
        )
    rows = np.bincount(hours - hours.min()).astype(np.float64)
    sums = np.column_stack([np.bincount(hours - hours.min(), values) for values in shares[known].T])
    warnings = list(table.notes)
    if gaps := int((rows == 0).sum()):
        warnings.append(f"{counted(gaps, 'hour')} between its first and its last have no shares.")
    means = (sums / np.where(rows > 0, rows, np.nan)[:, None]).round(3)
    if overfull := int((means.sum(axis=1) > 1.001).sum()):
        warnings.append(
            f"In {counted(overfull, 'hour')} the shares add up to more than 1. Their calls are scaled to fit."
        )
    return ReserveUse(first, means, tuple(warnings))


def _check(table: Table) -> None:
    for column in SHARE_COLUMNS:
        _check_range(table, column.name)
    times = table.numbers("time")
    table.drop_repeats(["time"], lambda row: local_text(datetime.fromtimestamp(times[row], UTC)))


def _check_range(table: Table, name: str) -> None:
    shares = table.numbers(name)

    def message(row: int) -> str:
        advice = (
            f"If it is a percentage, name the column {name}_pct. Divide a power or an energy by the reserve."
        )
        return f"{name} is {shares[row]:g} times the reserve, but a share is from 0 to 1. " + (
            "Write it without a sign." if shares[row] < 0 else advice
        )

    table.reject((shares < 0) | (shares > 1), name, message)
