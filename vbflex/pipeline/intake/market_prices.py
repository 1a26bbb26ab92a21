"""Asks ESIOS for the prices to bid and to settle with, until each past day is complete."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta

from pydantic import BaseModel, ValidationError

from vbflex.errors import InputError, ServiceError
from vbflex.markets.calendar import DAY, delivery_periods, local_day
from vbflex.markets.prices.esios import SOURCE, FetchedPrices, fetch_prices
from vbflex.markets.prices.reading import SERIES
from vbflex.pipeline.intake.imports import store_prices
from vbflex.pipeline.workspace.alerts import report, report_all
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.pipeline.workspace.memos import read_memo, write_memo
from vbflex.store.series import load_prices
from vbflex.store.tables import Price
from vbflex.times import PERIOD

_GIVEN_UP_AFTER = 31 * DAY
_FAILURES_A_RUN = 2  # of one series, or an outage would cost a time-out for every day that waits
# An energy price is absent where nothing was activated, so a day that has some is not known to be late.
_LIKELY_IDLE_EVENING = timedelta(hours=4)
_IDLE_GAPS_FINAL_AFTER = 3 * DAY


class _Awaited(BaseModel):
    """One series of one day."""

    asked_s: float = 0.0
    answered_on: date | None = None
    may_be_idle: bool = False  # in the periods that it lacks
    reaches_evening: bool = False


class _Backlog(BaseModel):
    last_day: date | None = None
    days: dict[date, dict[str, _Awaited]] = {}


def fetch_market_prices(workspace: Workspace, now: datetime, settling: bool) -> None:
    """The past days' prices to settle with, or else the day-ahead prices to bid with. Needs an ESIOS token."""
    if not workspace.secrets.esios_token:
        return
    if settling:
        _alert(workspace, *_complete_past_days(workspace, now), now)
        return
    for day in (local_day(now), local_day(now) + DAY):
        if problem := _fetch(workspace, ["day_ahead"], day, now).failed.get("day_ahead"):
            break
    report(workspace, "service_down", problem, now, subject="esios")


def _complete_past_days(workspace: Workspace, now: datetime) -> tuple[_Backlog, list[str]]:
    """Returns what is still awaited, and why requests failed."""
    today, backlog = local_day(now), _backlog(workspace, local_day(now))
    failures: Counter[str] = Counter()
    causes: list[str] = []
    # Days take turns, or two that always fail would use up the attempts of the others.
    for day in sorted(backlog.days, key=lambda day: min(one.asked_s for one in backlog.days[day].values())):
        awaited = backlog.days[day]
        due = [
            name
            for name, state in awaited.items()
            if failures[name] < _FAILURES_A_RUN
            # REE's terms forbid needless requests: only yesterday's late prices are asked for twice in a day.
            and (state.answered_on != today or (day == today - DAY and not state.reaches_evening))
        ]
        if not due:
            continue
        fetched = _fetch(workspace, due, day, now)
        failures.update(fetched.failed.keys())
        causes += fetched.failed.values()
        for name in set(due) - fetched.failed.keys():
            awaited[name] = _answered(fetched, name, day, today)
            final = awaited[name].may_be_idle and today - day >= _IDLE_GAPS_FINAL_AFTER
            if final or name not in fetched.incomplete:
                del awaited[name]
        for name in awaited.keys() & due:
            awaited[name].asked_s = now.timestamp()
    write_memo(workspace, "esios", backlog.model_dump(mode="json"))
    return backlog, causes


def _backlog(workspace: Workspace, today: date) -> _Backlog:
    """What was awaited and has not been imported meanwhile, and all of each day that has ended since."""
    try:
        kept = _Backlog.model_validate(read_memo(workspace, "esios"))
    except ValidationError:
        kept = _Backlog()
    used = [name for name in SERIES if name.split("_")[0] in (*workspace.markets, "imbalance", "day")]
    backlog = _Backlog(last_day=today - DAY)
    for day in (today - ago * DAY for ago in range(1, _GIVEN_UP_AFTER.days + 1)):
        if day > (kept.last_day or today - 2 * DAY):
            backlog.days[day] = {name: _Awaited() for name in used}
        elif awaited := kept.days.get(day):
            wanted = set(used) - _imported(workspace, list(awaited), day)
            backlog.days[day] = {name: state for name, state in awaited.items() if name in wanted}
    backlog.days = {day: awaited for day, awaited in backlog.days.items() if awaited}
    return backlog


def _imported(workspace: Workspace, series: Sequence[str], day: date) -> set[str]:
    """The series that a file has completed."""
    real = [price for price in _stored(workspace, series, day).values() if not price.synthetic]
    periods, whole_day = Counter(price.series for price in real), len(delivery_periods(day))
    given = {price.series for price in real if price.source != SOURCE}
    return {name for name in given if "_energy_" in name or periods[name] == whole_day}


def _answered(fetched: FetchedPrices, name: str, day: date, today: date) -> _Awaited:
    starts = fetched.values.get(name, {}) if "_energy_" in name else {}
    evening = delivery_periods(day)[-1] - _LIKELY_IDLE_EVENING
    reaches_evening = any(start >= evening for start in starts)
    return _Awaited(answered_on=today, may_be_idle=bool(starts), reaches_evening=reaches_evening)


def _alert(workspace: Workspace, backlog: _Backlog, causes: Sequence[str], now: datetime) -> None:
    """One alert names all that is late. Each further day opens it anew, so that an old one hides no outage."""
    late = [
        (day, name)
        for day, awaited in sorted(backlog.days.items())
        for name, state in awaited.items()
        if not state.may_be_idle
    ]
    problems = {}
    if late:
        days, names = (", ".join(dict.fromkeys(map(str, column))) for column in zip(*late, strict=True))
        lacking = f"ESIOS has not given all the prices of {days}: {names}. They will be asked for again."
        problems[str(late[-1][0])] = " ".join([lacking, *dict.fromkeys(causes)])
    report_all(workspace, "late_prices", problems, now)


def _fetch(workspace: Workspace, series: Sequence[str], day: date, now: datetime) -> FetchedPrices:
    """Stores only what is new, so that asking again settles nothing again."""
    token = workspace.secrets.esios_token
    try:
        fetched = fetch_prices(
            series,
            day,
            api_key=token.get_secret_value() if token else "",
            cache_dir=workspace.folder("cache/esios"),
            url=workspace.settings.services.esios_url,
        )
    except (ServiceError, InputError) as error:
        return FetchedPrices({}, SOURCE, incomplete=frozenset(), failed=dict.fromkeys(series, str(error)))
    stored = _stored(workspace, series, day)
    known = {key: price.value for key, price in stored.items() if not price.synthetic}
    new = {
        name: {start: value for start, value in values.items() if known.get((name, start)) != value}
        for name, values in fetched.values.items()
    }
    if any(new.values()):
        store_prices(workspace, replace(fetched, values=new), now)
    return fetched


def _stored(workspace: Workspace, series: Sequence[str], day: date) -> dict[tuple[str, datetime], Price]:
    periods = delivery_periods(day)
    with workspace.database.reading() as session:
        return load_prices(session, series, periods[0], periods[-1] + PERIOD)
