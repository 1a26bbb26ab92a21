"""What the fleet did in each minute: by its meters where it has them, and otherwise by the simulation."""

from dataclasses import dataclass
from datetime import datetime
from itertools import groupby

import numpy as np
from sqlmodel import Session

from vbflex.flexibility.obligations import called_kw
from vbflex.pipeline.book.commitments import call_of, period_baseline_kw
from vbflex.store.bids import activations_between
from vbflex.store.deliveries import stored_minutes
from vbflex.store.meters import DISPATCHER, meter_minutes
from vbflex.store.tables import MeterMinute, Minute
from vbflex.times import MINUTE, PERIOD, PERIOD_MIN, floor_time


@dataclass
class MeteredMinute:
    """Like a `Minute`. The deviation and the error are None in a gap, and the limits are the simulation's."""

    time: datetime
    baseline_kw: float | None
    request_kw: float | None
    deviation_kw: float | None
    error_kw: float | None
    lower_limit_kw: float | None
    upper_limit_kw: float | None
    simulated_deviation_kw: float | None
    switches: int | None
    comfort_excursion_c: float | None
    synthetic: bool


def is_metered(session: Session, first: datetime, end: datetime) -> bool:
    """Whether meters speak for a span, if only to show a gap. The dispatcher's do once they have reached its end."""
    rows = meter_minutes(session, first, end)
    return bool(rows) and (rows[-1].source != DISPATCHER or rows[-1].time == end - MINUTE)


def metered_minutes(session: Session, first: datetime, end: datetime) -> list[MeteredMinute]:
    """Every minute of a span, read or not."""
    start, found = floor_time(first, PERIOD), list[MeteredMinute]()
    while start < end:
        found += _period(session, start)
        start += PERIOD
    return [minute for minute in found if first <= minute.time < end]


def _period(session: Session, start: datetime) -> list[MeteredMinute]:
    end, fixed_kw = start + PERIOD, period_baseline_kw(session, start)
    read = {row.time: row for row in meter_minutes(session, start, end)}
    simulated = {row.time: row for row in stored_minutes(session, start, end)}
    calls = [
        (bid.direction, call_of(activation)) for activation, bid in activations_between(session, start, end)
    ]
    minutes = [
        _minute(at := start + k * MINUTE, fixed_kw, request_kw, read.get(at), simulated.get(at))
        for k, request_kw in enumerate(called_kw(calls, start, PERIOD_MIN).round(3).tolist())
    ]

    def interval(minute: MeteredMinute) -> tuple[int, int]:
        step_min = read[minute.time].step_min if minute.time in read else 1
        return step_min, minute.time.minute // step_min

    for _, alike in groupby(minutes, interval):
        _lay_error_to_calls(list(alike))
    return minutes


def _minute(
    at: datetime,
    fixed_kw: float | None,
    request_kw: float,
    read: MeterMinute | None,
    simulated: Minute | None,
) -> MeteredMinute:
    """The few devices that were not read count as consuming their share of the baseline, and so as not responding."""
    baseline_kw = simulated.baseline_kw if fixed_kw is None and simulated else fixed_kw
    known = read if read and not read.is_gap else None
    deviation_kw = (
        known.metered_kw - known.coverage * baseline_kw if known and baseline_kw is not None else None
    )
    return MeteredMinute(
        time=at,
        baseline_kw=baseline_kw,
        request_kw=None if np.isnan(request_kw) else request_kw,
        deviation_kw=None if deviation_kw is None else round(deviation_kw, 3),
        error_kw=None,
        lower_limit_kw=simulated.lower_limit_kw if simulated else None,
        upper_limit_kw=simulated.upper_limit_kw if simulated else None,
        simulated_deviation_kw=simulated.deviation_kw if simulated else None,
        switches=known.switches if known else None,
        comfort_excursion_c=known.comfort_excursion_c if known else None,
        synthetic=bool(read and read.synthetic),
    )


def _lay_error_to_calls(interval: list[MeteredMinute]) -> None:
    """A reading for several minutes shows only their energy. What that lacks is laid evenly to the called ones."""
    called = [minute for minute in interval if minute.request_kw is not None]
    if not called or any(minute.deviation_kw is None for minute in interval):
        return
    if len({minute.request_kw > 0 for minute in called if minute.request_kw}) > 1:
        return  # calls both ways cancel out, so the error of each is not known
    error_kw = sum((minute.request_kw or 0.0) - (minute.deviation_kw or 0.0) for minute in interval) / len(
        called
    )
    for minute in interval:
        minute.deviation_kw = 0.0 if minute.request_kw is None else round(minute.request_kw - error_kw, 3)
        minute.error_kw = None if minute.request_kw is None else round(error_kw, 3)
