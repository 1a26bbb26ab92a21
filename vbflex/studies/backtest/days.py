"""One day of a backtest. Each period is taken alone, and powers are not rounded to the market's step."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np

from vbflex.engine.assumptions import PRESETS, Assumptions
from vbflex.engine.devices import Floats
from vbflex.engine.models import stored_energy_kwh
from vbflex.engine.simulator import Simulator, Trace
from vbflex.errors import InputError
from vbflex.fleet.kinds import COOLING_MONTHS
from vbflex.fleet.model import FleetModel, assumptions_for
from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.outlook import SiteWeather
from vbflex.flexibility.prediction import PeriodPower, Prediction
from vbflex.flexibility.tracking import REBOUND_MIN, track
from vbflex.markets.calendar import DAY, delivery_periods, local_day, local_instant
from vbflex.markets.terms import Direction
from vbflex.studies.real_weather import RealWeather
from vbflex.times import MINUTE, PERIOD, PERIOD_MIN
from vbflex.weather.series import DatedSeries, TypicalYear

DAY_AHEAD = "day-ahead"
FIELD, BLIND, PAPER = "field", "field, no observations", "paper"
PERFECT_LEAD_MIN = 30

_WARM_UP = timedelta(hours=4)
_PERIODS_A_DAY = 8


@dataclass(frozen=True)
class Delivered:
    delivered: bool
    supplied_kwh: float
    rebound_kwh: tuple[
        float, ...
    ]  # by period, against the fleet left alone; the last is all that comes later
    switches: int
    unmanaged_switches: int
    excursion_c: float
    unmanaged_excursion_c: float


@dataclass(frozen=True)
class Result:
    horizon: str
    method: str
    start: datetime
    direction: Direction
    power_kw: float
    perfect_kw: float
    delivery: Delivered | None  # None below the minimum


@dataclass(frozen=True, eq=False)
class Backtest:
    fleet: Fleet
    weather: TypicalYear  # a dated series would tell the methods the future
    observed: DatedSeries
    assumptions: Assumptions
    leads_min: tuple[int, ...]
    day_ahead_before: timedelta | None  # how long before the day the day-ahead run takes place
    minimum_kw: float
    indoor_c: float
    seed: int
    cooling_months: Sequence[int] = COOLING_MONTHS

    def sample(self, first: date, last: date, periods: int) -> list[list[datetime]]:
        """About that many periods with known weather, spread evenly, as a list for each day. Zero takes them all."""
        days = [usable for k in range((last - first).days + 1) if (usable := self._usable(first + k * DAY))]
        if not days:
            raise InputError(f"{self.observed.source} has no observations from {first} to {last}.")
        if not 0 < periods < sum(map(len, days)):
            return days
        rng = np.random.default_rng(self.seed)
        days = [days[k] for k in _spread(len(days), math.ceil(periods / _PERIODS_A_DAY), rng)]
        return [[day[k] for k in _spread(len(day), math.ceil(periods / len(days)), rng)] for day in days]

    def replay(self, starts: Sequence[datetime]) -> list[Result]:
        """Bid for some periods of one day, and deliver each bid."""
        decisions: list[tuple[str, datetime, Sequence[datetime]]] = [
            (f"{lead} min", start - lead * MINUTE, [start]) for lead in self.leads_min for start in starts
        ]
        if self.day_ahead_before is not None:
            decisions.append((DAY_AHEAD, local_instant(local_day(starts[0])) - self.day_ahead_before, starts))
        near = {start: start - PERFECT_LEAD_MIN * MINUTE for start in starts}
        fleets = self._live_through(
            sorted({*starts, *near.values(), *(at for _, at, _ in decisions)}), starts[0]
        )
        truth = SiteWeather(replace(self.observed, max_gap_s=math.inf))
        exact = replace(self.assumptions, uncertain_weather=False, uncertain_model=False)
        perfect = {
            start: self._decide(fleets[at], at, truth, exact, [start])[0] for start, at in near.items()
        }
        deliveries = {
            start: _SimulatedDelivery(
                *self._real.world(fleets[start], start, PERIOD_MIN + REBOUND_MIN, starts[0])
            )
            for start in starts
        }
        return [
            Result(
                horizon,
                method,
                power.start,
                direction,
                kw,
                _kw(perfect[power.start], direction),
                deliveries[power.start].deliver(power.baseline_kw, direction.sign * kw)
                if kw >= self.minimum_kw
                else None,
            )
            for horizon, at, periods in decisions
            for method, (site, assumptions) in self._methods(at).items()
            for power in self._decide(fleets[at], at, site, assumptions, periods)
            for direction in Direction
            for kw in [_kw(power, direction)]
        ]

    def _methods(self, at: datetime) -> Mapping[str, tuple[SiteWeather, Assumptions]]:
        """A method is handed a copy of the observations that ends at its decision, so it cannot look ahead."""
        return {
            FIELD: (SiteWeather(self.weather, self.observed.until(at)), self.assumptions),
            BLIND: (SiteWeather(self.weather), self.assumptions),
            PAPER: (SiteWeather(self.weather), PRESETS["paper"]),
        }

    def _decide(
        self,
        fleet: Fleet,
        at: datetime,
        site: SiteWeather,
        assumptions: Assumptions,
        starts: Sequence[datetime],
    ) -> list[PeriodPower]:
        prediction = Prediction(
            fleet,
            at,
            site,
            self.indoor_c,
            assumptions_for(fleet, assumptions),
            (self.seed, int(at.timestamp()) % 2**32),
            self.cooling_months,
        )
        return [power for power, _ in prediction.powers(starts)]

    def _live_through(self, instants: Sequence[datetime], season_of: datetime) -> dict[datetime, Fleet]:
        """Snapshots of the unmanaged fleet in the real weather."""
        fleet = self.fleet.without_state()
        snapshots, previous = {}, instants[0] - _WARM_UP
        for instant in instants:
            fleet = snapshots[instant] = self._real.left_alone(fleet, previous, instant, season_of)[0]
            previous = instant
        return snapshots

    @property
    def _real(self) -> RealWeather:
        return RealWeather(self.observed, self.assumptions, self.indoor_c, self.cooling_months, self.seed)

    def _usable(self, day: date) -> list[datetime]:
        periods = delivery_periods(day)
        around_s = np.array([start.timestamp() for start in periods])[
            :, None
        ] + PERIOD.total_seconds() * np.arange(-4, 2)
        known = ~np.isnan(self.observed.sample(around_s.ravel())).reshape(around_s.shape).any(axis=1)
        return [periods[k] for k in np.flatnonzero(known)]


class _SimulatedDelivery:
    """Tries powers on the real fleet from the start of one period, each beside the same fleet left alone."""

    def __init__(self, model: FleetModel, world: Simulator) -> None:
        self._devices = model.devices
        self._world, self._idle_kw = world, np.full(PERIOD_MIN + REBOUND_MIN, np.nan)
        self._alone: Trace = track(world, np.zeros_like(self._idle_kw), self._idle_kw).trace

    def deliver(self, baseline_kw: float, deviation_kw: float) -> Delivered:
        request_kw = self._idle_kw.copy()
        request_kw[:PERIOD_MIN] = deviation_kw
        tracking = track(self._world, np.full_like(request_kw, baseline_kw), request_kw)
        trace, alone = tracking.trace, self._alone
        rebound_kwh: Floats = (trace.consumed_kw - alone.consumed_kw)[PERIOD_MIN:].reshape(
            -1, PERIOD_MIN
        ).sum(axis=1) / 60
        stored_kwh = stored_energy_kwh(self._devices, trace.end) - stored_energy_kwh(self._devices, alone.end)
        return Delivered(
            delivered=not tracking.infeasible.any(),
            supplied_kwh=float(np.sign(deviation_kw) * tracking.deviation_kw[:PERIOD_MIN].sum() / 60),
            rebound_kwh=(*rebound_kwh.tolist(), -stored_kwh),
            switches=int(trace.switches.sum()),
            unmanaged_switches=int(alone.switches.sum()),
            excursion_c=float(trace.excursion_c.max()),
            unmanaged_excursion_c=float(alone.excursion_c.max()),
        )


def _kw(power: PeriodPower, direction: Direction) -> float:
    return power.up_kw if direction is Direction.UP else power.down_kw


def _spread(total: int, wanted: int, rng: np.random.Generator) -> Iterator[int]:
    """Evenly spaced positions from a random offset."""
    wanted, offset = min(wanted, total), rng.random()
    return (int((k + offset) * total / wanted) for k in range(wanted))
