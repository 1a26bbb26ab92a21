"""Delivery periods, and the deadlines by which their bids are due."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta

from vbflex.markets.rules import MarketRules, ProgrammeRules
from vbflex.markets.terms import Product
from vbflex.times import MADRID, MINUTE, PERIOD, floor_time

DAY = timedelta(days=1)


def local_day(instant: datetime) -> date:
    return instant.astimezone(MADRID).date()


def local_instant(day: date, clock: time = time()) -> datetime:
    return datetime.combine(day, clock, MADRID).astimezone(UTC)


def delivery_periods(day: date) -> list[datetime]:
    """The starts of a day's quarter-hours: 96, or 92 and 100 when the clocks change."""
    first, end = local_instant(day), local_instant(day + DAY)
    return [first + k * PERIOD for k in range((end - first) // PERIOD)]


def gate_of(rules: MarketRules, product: Product, start: datetime) -> datetime:
    """The instant from which the bids for a period can no longer change."""
    if product is Product.CAPACITY and rules.capacity_gate is not None:
        return local_instant(local_day(start) - DAY, rules.capacity_gate)
    return start - (rules.energy_gate_min or 0) * MINUTE


def day_ahead_gate(rules: ProgrammeRules, start: datetime) -> datetime:
    return local_instant(local_day(start) - DAY, rules.day_ahead_gate)


def first_open_period(rules: ProgrammeRules, now: datetime) -> datetime:
    """The first whose programme can still change."""
    return floor_time(now + rules.gate_min * MINUTE, PERIOD) + PERIOD


@dataclass(frozen=True)
class Deadline:
    """When the bids of one run are due: a whole day's, or one period's."""

    at: datetime
    market: str
    product: Product
    daily: bool
    first_period: datetime

    @property
    def periods(self) -> list[datetime]:
        return delivery_periods(local_day(self.first_period)) if self.daily else [self.first_period]

    @property
    def name(self) -> str:
        scope = (
            f"{local_day(self.first_period):%Y%m%d}" if self.daily else f"{self.first_period:%Y%m%dT%H%MZ}"
        )
        return f"{self.market}-{self.product}-{scope}"


def daily_times(markets: Mapping[str, MarketRules]) -> Iterator[tuple[str, Product, time]]:
    """The local time of each day-ahead gate and first-due time."""
    for market, rules in markets.items():
        if rules.capacity_gate is not None:
            yield market, Product.CAPACITY, rules.capacity_gate
        if rules.energy_first_due is not None and rules.energy_gate_min is not None:
            yield market, Product.ENERGY, rules.energy_first_due


def daily_deadlines(markets: Mapping[str, MarketRules], day: date) -> list[Deadline]:
    """The deadlines of the day before `day` that cover all of it, earliest first."""
    found = [
        Deadline(local_instant(day - DAY, clock), market, product, True, local_instant(day))
        for market, product, clock in daily_times(markets)
    ]
    return sorted(found, key=lambda deadline: deadline.at)


def next_gates(markets: Mapping[str, MarketRules], after: datetime) -> list[Deadline]:
    """Each intraday market's first gate that is later than `after`, nearest period first."""
    found = []
    for market, rules in markets.items():
        if rules.energy_gate_min is not None:
            start = floor_time(after + rules.energy_gate_min * MINUTE, PERIOD) + PERIOD
            found.append(
                Deadline(gate_of(rules, Product.ENERGY, start), market, Product.ENERGY, False, start)
            )
    return sorted(found, key=lambda deadline: deadline.first_period)


def deadlines_between(markets: Mapping[str, MarketRules], after: datetime, until: datetime) -> list[Deadline]:
    """Every deadline in (after, until], in order."""
    days = (local_day(after) + k * DAY for k in range(1, (local_day(until) - local_day(after)).days + 2))
    found = [deadline for day in days for deadline in daily_deadlines(markets, day)]
    for k in range((until - after) // PERIOD + 1):
        found += next_gates(markets, after + k * PERIOD)
    return sorted((d for d in found if after < d.at <= until), key=lambda d: (d.at, d.first_period, d.market))
