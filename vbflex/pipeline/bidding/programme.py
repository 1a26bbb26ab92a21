"""Makes the programme, and revises it after each snapshot."""

from collections.abc import Callable
from datetime import datetime
from itertools import groupby
from typing import NamedTuple

from sqlmodel import Session

from vbflex.fleet.kinds import is_cooling_season
from vbflex.flexibility.held.nominating import Nominated, nominations
from vbflex.markets.calendar import DAY, day_ahead_gate, first_open_period, local_day, local_instant
from vbflex.pipeline.bidding.run_inputs import forecast_inputs, fresh_snapshot
from vbflex.pipeline.book.commitments import held_baselines_kw
from vbflex.pipeline.book.sending import open_book
from vbflex.pipeline.intake.sites import WorkspaceWeather, gather_weather
from vbflex.pipeline.workspace.alerts import clear_alert, raise_alert
from vbflex.pipeline.workspace.clock import Clock
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.pipeline.workspace.memos import read_memo, write_memo
from vbflex.store.arrays import load_fleet
from vbflex.store.programme import nominations_between, programme_kw
from vbflex.store.tables import Nomination
from vbflex.times import MINUTE, PERIOD, floor_time, local_text

_REVISED = 4 * PERIOD  # every revision is a trade, so the later periods wait for a better forecast
_ANOTHER_FLEET = 0.1  # unless the available power has changed by this share

WeatherSource = Callable[[], WorkspaceWeather]


class _Proposal(NamedTuple):
    periods: dict[datetime, Nominated]
    measured_at: datetime
    available_kw: float
    memo: dict[str, str]


def revise_programme(
    workspace: Workspace, clock: Clock, until: datetime | None = None, weather: WeatherSource | None = None
) -> list[Nomination]:
    """Revise the next open periods, and make those that are missing. Returns what was stored.

    Those are today's, tomorrow's once its day-ahead market is about to close, and any before `until`.
    """
    settings = workspace.settings
    if not settings.programme.enabled:
        return []
    with workspace.exclusive("nominating"):
        now = clock()
        tomorrow = local_instant(local_day(now) + DAY)
        # Snapshots are followed up each quarter-hour, so this leaves at least two chances.
        due = day_ahead_gate(settings.programme_rules(), tomorrow) - max(
            settings.clock.daily_before_min * MINUTE, 2 * PERIOD
        )
        end = max(local_instant(local_day(now) + 2 * DAY) if now >= due else tomorrow, until or now)
        if (proposal := _propose(workspace, now, end, weather)) is None:
            return []
        with open_book(workspace, clock) as book:
            rows = _revisions(book.session, workspace, proposal, book.now)
            _announce_late(book.session, workspace, rows, book.now)
            book.nominate(rows)
        write_memo(workspace, "programme", proposal.memo)
        return rows


def make_up_programme(workspace: Workspace, then: datetime, now: datetime) -> None:
    """For a simulated world that is catching up: what would have been nominated `then`, and can no longer be sent."""
    if workspace.settings.programme.enabled:
        with workspace.exclusive("nominating"):
            if proposal := _propose(workspace, then, then, None):
                with workspace.database.writing() as session:
                    session.add_all(
                        row for row in _revisions(session, workspace, proposal, then) if row.gate <= now
                    )


def _propose(
    workspace: Workspace, now: datetime, end: datetime, weather: WeatherSource | None
) -> _Proposal | None:
    settings = workspace.settings
    opening = first_open_period(settings.programme_rules(), now)
    with workspace.database.reading() as session:
        if isinstance(snapshot := fresh_snapshot(session, workspace, now), str):
            return None
        first, end = floor_time(snapshot.measured_at, PERIOD), max(end, opening + _REVISED)
        stored = {start: rows[-1] for start, rows in nominations_between(session, first, end).items()}
        starts = [first + k * PERIOD for k in range(-((first - end) // PERIOD))]
        memo = {"snapshot": snapshot.id, "opening": opening.isoformat()}
        if len(stored) == len(starts) and read_memo(workspace, "programme") == memo:
            return None
        fleet = load_fleet(session, snapshot)
    available_kw = sum(fleet.available_kw.values())

    def is_wanted(start: datetime) -> bool:
        if start not in stored or start < opening:
            return start not in stored
        return (
            start < opening + _REVISED
            or abs(stored[start].available_kw - available_kw) > _ANOTHER_FLEET * available_kw
        )

    fixed_kw = {start: row.programme_kw for start, row in stored.items() if start < opening}
    known, found = weather() if weather else gather_weather(workspace, now), dict[datetime, Nominated]()
    for _, group in groupby(
        filter(is_wanted, starts), lambda start: is_cooling_season(start, settings.fleet.cooling_months)
    ):
        season = list(group)
        inputs = forecast_inputs(
            workspace, snapshot, fleet, known, now, "programme", season[0], season[-1] + PERIOD
        )
        every = nominations(
            inputs.outlook(fleet), settings.policy(), fixed_kw, {at for at in season if at >= opening}
        )
        found |= {start: every[start] for start in season}
    return _Proposal(found, snapshot.measured_at, available_kw, memo)


def _revisions(
    session: Session, workspace: Workspace, proposal: _Proposal, now: datetime
) -> list[Nomination]:
    """Those that change something. A period that closed without one has its bids' baseline, or its forecast."""
    first, last = min(proposal.periods), max(proposal.periods)
    stored, gate_before = (
        nominations_between(session, first, last + PERIOD),
        workspace.settings.programme_rules().gate_min * MINUTE,
    )
    closed_kw, rows = (
        held_baselines_kw(session, first, now + gate_before) if first - gate_before <= now else {},
        [],
    )
    for start, new in proposal.periods.items():
        earlier, gate = stored.get(start, []), start - gate_before
        if earlier and (now >= min(gate, earlier[-1].gate) or earlier[-1].programme_kw == new.programme_kw):
            continue
        rows.append(
            Nomination(
                start=start,
                revision=len(earlier) + 1,
                programme_kw=new.programme_kw if now < gate else closed_kw.get(start, new.forecast_kw),
                forecast_kw=new.forecast_kw,
                available_kw=proposal.available_kw,
                gate=gate,
                created_at=now,
                measured_at=proposal.measured_at,
            )
        )
    return rows


def _announce_late(session: Session, workspace: Workspace, rows: list[Nomination], now: datetime) -> None:
    """A workspace that is just starting has missed nothing, and a simulated one may have skipped hours."""
    rules, real = workspace.settings.programme_rules(), not workspace.settings.simulation.enabled
    late = [row for row in rows if row.revision == 1 and now >= day_ahead_gate(rules, row.start)]
    if not late:
        clear_alert(session, "missed_gate", now, subject="programme")
    elif real and programme_kw(session, late[0].start - DAY, late[0].start):
        what = "its gate, so the forecast stands in" if now >= late[0].gate else "the day-ahead market closed"
        message = f"The programme from {local_text(late[0].start)} was not nominated before {what}."
        raise_alert(session, "missed_gate", message, now, subject="programme")
