"""Makes the programme, and revises it after each snapshot."""

from collections.abc import Callable
from datetime import datetime
from itertools import groupby

from sqlmodel import Session

from vbflex.fleet.kinds import is_cooling_season
from vbflex.flexibility.held.nominating import Nominated, nominations
from vbflex.markets.calendar import DAY, first_open_period, local_day, local_instant
from vbflex.pipeline.bidding.run_inputs import forecast_inputs, fresh_snapshot
from vbflex.pipeline.book.sending import open_book
from vbflex.pipeline.intake.sites import WorkspaceWeather, gather_weather
from vbflex.pipeline.workspace.alerts import clear_alert, raise_alert
from vbflex.pipeline.workspace.clock import Clock
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import load_fleet
from vbflex.store.programme import nominations_between, programme_kw
from vbflex.store.tables import Nomination
from vbflex.times import MINUTE, PERIOD, floor_time, local_text

_REVISED = 4 * PERIOD  # every revision is a trade, so the later periods wait for a better forecast


def revise_programme(
    workspace: Workspace,
    clock: Clock,
    until: datetime | None = None,
    weather: Callable[[], WorkspaceWeather] | None = None,
    send: bool = True,
) -> list[Nomination]:
    """Revise the next open periods, and make those that are missing: today's, tomorrow's from an hour or so before
    the day-ahead market closes, and any before `until`. Returns what was stored."""
    settings = workspace.settings
    if not settings.programme.enabled:
        return []
    with workspace.exclusive("nominating"):
        now, rules = clock(), settings.programme_rules()
        opening = first_open_period(rules, now)
        due = local_instant(local_day(now), rules.day_ahead_gate) - settings.clock.daily_before_min * MINUTE
        end = max(
            opening + _REVISED, local_instant(local_day(now) + (2 if now >= due else 1) * DAY), until or now
        )
        with workspace.database.reading() as session:
            if isinstance(snapshot := fresh_snapshot(session, workspace, now), str):
                return []
            first = floor_time(snapshot.measured_at, PERIOD)
            stored_kw, fleet = programme_kw(session, first, end), load_fleet(session, snapshot)
        starts = [first + k * PERIOD for k in range(-((first - end) // PERIOD))]
        wanted = [
            start for start in starts if start not in stored_kw or opening <= start < opening + _REVISED
        ]
        fixed_kw = {start: kw for start, kw in stored_kw.items() if start < opening}
        known, found = weather() if weather else gather_weather(workspace, now), dict[datetime, Nominated]()
        for _, group in groupby(
            wanted, lambda start: is_cooling_season(start, settings.fleet.cooling_months)
        ):
            season = list(group)
            inputs = forecast_inputs(
                workspace, snapshot, fleet, known, now, "programme", season[0], season[-1] + PERIOD
            )
            every = nominations(
                inputs.outlook(fleet), settings.policy(), fixed_kw, {s for s in season if s >= opening}
            )
            found |= {start: every[start] for start in season}
        if not send:
            with workspace.database.writing() as session:
                session.add_all(rows := _revisions(session, workspace, found, snapshot.measured_at, now))
            return rows
        with open_book(workspace, clock) as book:
            rows = _revisions(book.session, workspace, found, snapshot.measured_at, book.now)
            _announce_late(book.session, rows, book.now)
            book.nominate(rows)
        return rows


def _revisions(
    session: Session,
    workspace: Workspace,
    found: dict[datetime, Nominated],
    measured_at: datetime,
    now: datetime,
) -> list[Nomination]:
    """Those that change something. A period whose gate has closed without a programme is taken to have its forecast."""
    stored, rows = nominations_between(session, min(found), max(found) + PERIOD), []
    for start, new in found.items():
        earlier, gate = stored.get(start, []), start - workspace.settings.programme_rules().gate_min * MINUTE
        if not earlier or (
            now < min(gate, earlier[-1].gate) and earlier[-1].programme_kw != new.programme_kw
        ):
            rows.append(
                Nomination(
                    start=start,
                    revision=len(earlier) + 1,
                    programme_kw=new.programme_kw if now < gate else new.forecast_kw,
                    forecast_kw=new.forecast_kw,
                    gate=gate,
                    created_at=now,
                    measured_at=measured_at,
                )
            )
    return rows


def _announce_late(session: Session, rows: list[Nomination], now: datetime) -> None:
    """A workspace that is just starting has missed nothing."""
    if not (late := [row.start for row in rows if now >= row.gate]):
        clear_alert(session, "missed_gate", now, subject="programme")
    elif programme_kw(session, late[0] - DAY, late[0]):
        message = (
            f"No programme was nominated in time from {local_text(late[0])}. The forecast stands in for it."
        )
        raise_alert(session, "missed_gate", message, now, subject="programme")
