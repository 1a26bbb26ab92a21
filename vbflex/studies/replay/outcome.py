"""What a replay came to."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import date, datetime

import numpy as np
from sqlmodel import Session, select

from vbflex.engine.models import stored_energy_kwh
from vbflex.fleet.kinds import is_cooling_season
from vbflex.fleet.model import model_fleet
from vbflex.fleet.snapshot import Fleet
from vbflex.markets.calendar import local_day
from vbflex.markets.settlement import imbalance_cash
from vbflex.markets.terms import Direction, Product, Status
from vbflex.pipeline.book.backing import backing_key, sold_mw
from vbflex.pipeline.book.period_prices import PeriodPrices
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import latest_snapshot, load_fleet
from vbflex.store.bids import bids_starting
from vbflex.store.deliveries import ledger_between, stored_minutes
from vbflex.store.tables import Bid, Delivery, Minute
from vbflex.studies.replay.left_alone import LeftAlone, leave_alone
from vbflex.studies.replay.service import Replay
from vbflex.times import PERIOD, PERIOD_MIN

# The last two are against the fleet left alone.
KINDS = ("capacity", "energy", "penalty", "purchases", "imbalance")


@dataclass
class Day:
    """Attributes:
    unbacked_mw_periods: capacity that was sold, and then taken back by a check.
    switches, excursion_c: of the service, and then of the fleet left alone.
    """

    day: date
    mw_periods: Counter[Direction] = field(default_factory=Counter)
    unbacked_mw_periods: float = 0.0
    called_periods: int = 0
    delivered_periods: int = 0
    assumed_periods: int = 0
    called_mwh: float = 0.0
    imbalance_mwh: float = 0.0
    eur: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    switches: tuple[int, int] = (0, 0)
    excursion_c: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Outcome:
    devices: int
    days: list[Day]
    minutes: list[Minute]
    notes: list[str]

    def total(self, name: str) -> float:
        return float(sum(getattr(day, name) for day in self.days))

    @property
    def cash_eur(self) -> dict[str, float]:
        return {kind: round(sum(day.eur[kind] for day in self.days), 2) for kind in KINDS}

    @property
    def profit_eur(self) -> float:
        return round(sum(self.cash_eur.values()), 2)

    @property
    def eur_per_device_year(self) -> float:
        return round(self.profit_eur / max(self.devices, 1) / len(self.days) * 365, 2)

    @property
    def mw_periods(self) -> dict[Direction, float]:
        return {side: round(float(sum(day.mw_periods[side] for day in self.days)), 3) for side in Direction}

    @property
    def switches_per_device_day(self) -> tuple[float, float]:
        ours, alone = np.mean([day.switches for day in self.days], axis=0) / max(self.devices, 1)
        return round(float(ours), 1), round(float(alone), 1)


def outcome_of(replay: Replay, workspace: Workspace) -> Outcome:
    alone, days = leave_alone(replay, workspace), dict[date, Day]()
    with workspace.database.reading() as session:
        minutes = list(stored_minutes(session, replay.first, replay.end))
        for number in range(len(minutes) // PERIOD_MIN):
            start = replay.first + number * PERIOD
            day = days.setdefault(local_day(start), Day(local_day(start)))
            own = slice(number * PERIOD_MIN, (number + 1) * PERIOD_MIN)
            _add_bids(session, workspace, day, start)
            _add_money(
                session,
                workspace,
                day,
                minutes[own],
                alone.forecast_kw[number],
                alone.consumed_kw[own].mean(),
            )
            _add_wear(day, minutes[own], alone, own)
        first, last = (_snapshot(session, at) for at in (replay.first, replay.end))
    gained_kwh = _stored_kwh(workspace, last, alone.last, replay.end - PERIOD) - _stored_kwh(
        workspace, first, alone.first, replay.first
    )
    day.eur["purchases"] += gained_kwh / 1000 * (replay.prices.get("day_ahead", replay.end - PERIOD) or 0.0)
    notes = list(replay.notes())
    if assumed := sum(day.assumed_periods for day in days.values()):
        notes.append(f"In {assumed:,} periods a price is missing, and one assumed from [costs] stands in.")
    if workspace.settings.programme.enabled:
        notes += workspace.settings.policy().doubts(float(alone.forecast_kw.mean()))
    return Outcome(int(replay.fleet.devices["is_available"].sum()), list(days.values()), minutes, notes)


def _add_bids(session: Session, workspace: Workspace, day: Day, start: datetime) -> None:
    awarded = {bid.key: bid for bid in bids_starting(session, start, start + PERIOD, (Status.AWARDED,))}
    for bid in awarded.values():
        if bid.product is Product.CAPACITY:
            day.mw_periods.update({bid.direction: sold_mw(bid)})
            backing = (
                awarded.get(backing_key(bid))
                if Product.ENERGY in workspace.rules[bid.market].products
                else bid
            )
            day.unbacked_mw_periods += sold_mw(bid) - (backing.volume_mw if backing else 0.0)
    if verdicts := session.exec(select(Delivery.delivered).join(Bid).where(Bid.start == start)).all():
        day.called_periods, day.delivered_periods = (
            day.called_periods + 1,
            day.delivered_periods + all(verdicts),
        )


def _add_money(
    session: Session, workspace: Workspace, day: Day, minutes: list[Minute], bought_kw: float, alone_kw: float
) -> None:
    """The ledger has all but the households' own energy, which the two fleets buy at different times."""
    start = minutes[0].time
    prices = PeriodPrices(session, workspace.settings.costs, start)
    extra_mwh = sum(minute.deviation_kw - (minute.request_kw or 0.0) for minute in minutes) / 60_000
    day.called_mwh += sum(abs(minute.request_kw or 0.0) for minute in minutes) / 60_000
    day.imbalance_mwh += abs(extra_mwh)
    more_mwh = (minutes[0].baseline_kw - bought_kw) / 4000
    entries = ledger_between(session, start, start + PERIOD)
    awaited = workspace.settings.programme.enabled and any(entry.provisional for entry in entries)
    day.assumed_periods += awaited or prices.surplus.awaited or prices.shortage.awaited
    for entry in entries:
        if entry.kind != "imbalance":  # without a programme, the ledger has only that of calls and rebounds
            day.eur["purchases" if entry.kind == "trade" else entry.kind] += entry.cash_eur
        more_mwh += entry.energy_mwh * (entry.kind == "trade")
    day.eur["purchases"] -= more_mwh * prices.day_ahead.eur
    ours, theirs = (
        imbalance_cash(mwh, prices.surplus.eur, prices.shortage.eur)
        for mwh in (extra_mwh, (alone_kw - bought_kw) / 4000)
    )
    day.eur["imbalance"] += ours.cash_eur - theirs.cash_eur


def _add_wear(day: Day, minutes: list[Minute], alone: LeftAlone, own: slice) -> None:
    day.switches = (
        day.switches[0] + sum(m.switches for m in minutes),
        day.switches[1] + int(alone.switches[own].sum()),
    )
    day.excursion_c = (
        max(day.excursion_c[0], *(minute.comfort_excursion_c for minute in minutes)),
        max(day.excursion_c[1], float(alone.excursion_c[own].max())),
    )


def _snapshot(session: Session, at: datetime) -> Fleet:
    if (snapshot := latest_snapshot(session, at)) is None:
        raise ValueError("a replay starts with a snapshot")
    return load_fleet(session, snapshot)


def _stored_kwh(workspace: Workspace, ours: Fleet, alone: Fleet, at: datetime) -> float:
    """How much more our devices hold."""
    settings = workspace.settings
    cooling = is_cooling_season(at, settings.fleet.cooling_months)
    one, other = (
        model_fleet(fleet, settings.prediction.assumptions, cooling, ()).devices for fleet in (ours, alone)
    )
    return stored_energy_kwh(one, one.state) - stored_energy_kwh(other, other.state)
