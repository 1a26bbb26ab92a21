"""Adds a backtest's results up by horizon, method, direction and season."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from scipy.stats import beta

from vbflex.markets import settlement
from vbflex.markets.calendar import local_day
from vbflex.markets.prices.reading import Prices
from vbflex.markets.pricing import Costs, break_even_price, margin
from vbflex.markets.terms import Direction, Product
from vbflex.studies.backtest.days import DAY_AHEAD, Delivered, Result
from vbflex.times import PERIOD

ALL_YEAR = "all"
SEASONS = ("winter", "spring", "summer", "autumn")  # of three months each, from December


@dataclass(frozen=True)
class Row:
    """Figures are None where there were no bids. Comfort and switching cover a delivery and its rebound."""

    horizon: str
    method: str
    direction: Direction
    season: str
    periods: int
    bids: int
    power_vs_perfect: float | None
    delivered_share: float | None = None
    delivered_low: float | None = None
    delivered_high: float | None = None
    excursion_c: float | None = None
    unmanaged_excursion_c: float | None = None
    switches_vs_unmanaged: float | None = None
    rebound_swing: float | None = None  # the imbalance, of either sign, for each MWh delivered
    priced_bids: int = 0
    cash_eur: float | None = None


def summarise(results: Sequence[Result], prices: Prices, costs: Costs, risk: float) -> list[Row]:
    groups: dict[tuple[str, str, Direction], list[Result]] = defaultdict(list)
    for result in results:
        groups[result.horizon, result.method, result.direction].append(result)
    return [
        _row(season, chosen, prices, costs, risk)
        for group in groups.values()
        for season in (ALL_YEAR, *SEASONS)
        if (chosen := [r for r in group if season in (ALL_YEAR, SEASONS[local_day(r.start).month % 12 // 3])])
    ]


def _row(season: str, results: Sequence[Result], prices: Prices, costs: Costs, risk: float) -> Row:
    first, bids = results[0], [(result, result.delivery) for result in results if result.delivery]
    perfect_kw = sum(result.perfect_kw for result in results)
    power = sum(result.power_kw for result in results) / perfect_kw if perfect_kw else None
    head = (first.horizon, first.method, first.direction, season, len(results), len(bids), power)
    if not bids:
        return Row(*head)
    cash = [eur for result, done in bids if (eur := cash_eur(result, done, prices, costs, risk)) is not None]
    return Row(
        *head,
        *delivered_share([(local_day(result.start), done.delivered) for result, done in bids]),
        excursion_c=fmean(done.excursion_c for _, done in bids),
        unmanaged_excursion_c=fmean(done.unmanaged_excursion_c for _, done in bids),
        switches_vs_unmanaged=sum(done.switches for _, done in bids)
        / max(1, sum(done.unmanaged_switches for _, done in bids)),
        rebound_swing=sum(abs(kwh) for _, done in bids for kwh in done.rebound_kwh)
        / sum(result.power_kw / 4 for result, _ in bids),
        priced_bids=len(cash),
        cash_eur=round(sum(cash), 2) if cash else None,
    )


def delivered_share(outcomes: Sequence[tuple[object, bool]]) -> tuple[float, float, float]:
    """The share, and its 95% Clopper-Pearson interval. Outcomes come with their day.

    One day's bids share its weather, so they count for fewer, by Korn and Graubard's effective sample size.
    """
    count = len(outcomes)
    share = sum(delivered for _, delivered in outcomes) / count
    residuals = {day: 0.0 for day, _ in outcomes}
    for day, delivered in outcomes:
        residuals[day] += delivered - share
    inflation = (
        sum(r * r for r in residuals.values()) / (count * share * (1 - share)) if 0 < share < 1 else 1.0
    )
    size = count / max(1.0, inflation)
    low = beta.ppf(0.025, share * size, (1 - share) * size + 1) if share > 0 else 0.0
    high = beta.ppf(0.975, share * size + 1, (1 - share) * size) if share < 1 else 1.0
    return share, float(low), float(high)


def cash_eur(result: Result, done: Delivered, prices: Prices, costs: Costs, risk: float) -> float | None:
    """Intraday bids are mFRR energy, and day-ahead bids aFRR capacity. None if a price is missing.

    A bid earns nothing where the market's price is worse than break-even, since it would not have been taken.
    """
    start, direction, market = (
        result.start,
        result.direction,
        "afrr" if result.horizon == DAY_AHEAD else "mfrr",
    )
    spot, price = prices.get("day_ahead", start), prices.get(f"{market}_energy_{direction}", start)
    capacity_price = prices.get(f"afrr_capacity_{direction}", start) if market == "afrr" else 0.0
    if spot is None or price is None or capacity_price is None:
        return None
    cash = [settlement.capacity_cash(result.power_kw / 1000, capacity_price, costs.capacity_price_per_hour)]
    if (
        margin(
            Product.ENERGY, direction, price, break_even_price(costs, Product.ENERGY, direction, risk, spot)
        )
        >= 0
    ):
        assigned = settlement.Assignment(-direction.sign * result.power_kw / 4000, price)
        excess_kwh = direction.sign * (
            done.supplied_kwh - result.power_kw / 4
        )  # consumed beyond the assignment
        cash += [
            settlement.energy_cash(assigned),
            settlement.shortfall_penalty([assigned], -excess_kwh / 1000, spot),
        ]
        for number, extra_kwh in enumerate((excess_kwh, *done.rebound_kwh)):
            surplus, shortage = (
                prices.get(f"imbalance_{side}", start + number * PERIOD) for side in Direction
            )
            if surplus is None or shortage is None:
                return None
            cash.append(settlement.imbalance_cash(extra_kwh / 1000, surplus, shortage))
    return sum(entry.cash_eur for entry in cash)
