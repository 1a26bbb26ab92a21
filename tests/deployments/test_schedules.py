"""A year of schedules, expanded by Prefect's own cron code, against gates worked out here."""

from collections import Counter
from datetime import UTC, date, datetime, time, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import pytest
from prefect.server.schemas.schedules import CronSchedule

from tests.builders import make_workspace
from vbflex.deployments.schedules import plans
from vbflex.pipeline.operations.timetable import intraday_deadlines_at, scheduled_deadline

MADRID, MINUTE = ZoneInfo("Europe/Madrid"), timedelta(minutes=1)
FIRST, END = datetime(2025, 12, 31, 23, tzinfo=UTC), datetime(2026, 12, 31, 23, tzinfo=UTC)
PERIODS = [FIRST + 15 * k * MINUTE for k in range(365 * 96)]
DAYS = [date(2026, 1, 1) + timedelta(k) for k in range(365)]
GATES_MIN = {"es-2023": {"mfrr": 25, "rr": 55}, "es-2026": {"afrr": 25, "mfrr": 25}}
DAILY_HOURS = {
    "es-2023": {("afrr", "capacity"): 16},
    "es-2026": {("afrr", "capacity"): 16, ("afrr", "energy"): 20, ("mfrr", "energy"): 23},
}


def following(cron, start, count):
    times = CronSchedule(cron=cron.line, timezone=cron.timezone)._get_dates_generator(n=count, start=start)
    return [datetime.fromtimestamp(at.timestamp(), UTC) for at in times]


@cache
def expanded(cron):
    found, start = [], FIRST - timedelta(days=2)
    while start < END:  # Prefect gives a limited number at a time
        found += following(cron, start, 400)
        start = found[-1] + MINUTE
    return found


def runs_of(workspace, flow):
    for plan in plans(workspace):
        if plan.flow == flow:
            yield from ((plan.parameters, at) for cron in plan.crons for at in expanded(cron))


def daily_times(rule_set):
    return {
        (*product, day): datetime.combine(day - timedelta(1), time(hour), MADRID).astimezone(UTC)
        for product, hour in DAILY_HOURS[rule_set].items()
        for day in DAYS
    }


@pytest.mark.parametrize("rule_set", GATES_MIN)
def test_each_quarter_hour_of_a_year_gets_one_run_fifteen_minutes_before_its_gate(tmp_path, rule_set):
    workspace = make_workspace(tmp_path, rule_set=rule_set)
    picked = Counter(
        (deadline.market, deadline.first_period, at)
        for given, at in runs_of(workspace, "intraday")
        for deadline in intraday_deadlines_at(workspace, at, on_schedule=True)
        if deadline.market == given["market"] and FIRST <= deadline.first_period < END
    )
    assert picked == Counter(
        (market, start, start - (gate_min + 15) * MINUTE)
        for market, gate_min in GATES_MIN[rule_set].items()
        for start in PERIODS
    )


@pytest.mark.parametrize("rule_set", GATES_MIN)
def test_each_daily_deadline_of_a_year_gets_one_run_an_hour_before(tmp_path, rule_set):
    workspace, picked, periods = make_workspace(tmp_path, rule_set=rule_set), Counter(), Counter()
    for given, at in runs_of(workspace, "day-ahead"):
        deadline = scheduled_deadline(workspace, given["market"], given["product"], at)
        if (day := deadline.first_period.astimezone(MADRID).date()).year == 2026:
            picked[deadline.market, deadline.product, day, at] += 1
            periods.update(deadline.periods)
    assert picked == Counter((*what, due - 60 * MINUTE) for what, due in daily_times(rule_set).items())
    assert periods == Counter(PERIODS * len(DAILY_HOURS[rule_set]))


@pytest.mark.parametrize("rule_set", GATES_MIN)
def test_one_submit_run_comes_two_minutes_before_each_deadline_of_a_year(tmp_path, rule_set):
    runs = Counter(at for _, at in runs_of(make_workspace(tmp_path, rule_set=rule_set), "submit"))
    gates = {start - gate_min * MINUTE for gate_min in GATES_MIN[rule_set].values() for start in PERIODS}
    assert {runs[due - 2 * MINUTE] for due in (*gates, *daily_times(rule_set).values())} == {1}


def test_one_delivery_run_follows_each_period_of_a_year(tmp_path):
    runs = [at for _, at in runs_of(make_workspace(tmp_path), "delivery") if FIRST < at <= END]
    assert runs == [start + 15 * MINUTE for start in PERIODS]


@pytest.mark.parametrize("before_min", [3, 14, 16, 30, 47, 120])
def test_a_run_bids_for_the_gate_that_its_clock_setting_names(tmp_path, before_min):
    workspace = make_workspace(tmp_path, f"[clock]\nintraday_before_min = {before_min}")
    (cron,) = next(plan.crons for plan in plans(workspace) if plan.name == "intraday mfrr")
    for at in following(cron, FIRST, 8):
        gates = {deadline.at for deadline in intraday_deadlines_at(workspace, at, on_schedule=True)}
        assert gates == {at + before_min * MINUTE}
