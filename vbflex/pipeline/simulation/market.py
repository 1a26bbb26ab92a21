"""A seeded stand-in for the system operator, for workspaces in which the market is simulated."""

import random
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Protocol

from sqlmodel import Session, col, select

from vbflex.markets.calendar import DAY, delivery_periods, local_day
from vbflex.markets.prices.examples import example_prices
from vbflex.markets.pricing import margin
from vbflex.markets.terms import Direction, Product, Status
from vbflex.pipeline.book.awards import record_activation, record_award
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import bids_starting, select_bids
from vbflex.store.series import load_prices, save_prices
from vbflex.store.tables import Activation, Bid
from vbflex.times import MINUTE, PERIOD, PERIOD_MIN

ACTOR = "the simulated market"

_PAST_DAYS = 2  # for the planner
_AWARDED = 0.85
_ACTIVATED = {"random": 0.7, "half": 0.5, "all": 1.0, "alternate": 1.0}
_PARTIAL = 0.25
_BOTH_WAYS = 0.7


class Market(Protocol):
    def publish(self, session: Session, now: datetime) -> None:
        """Store the prices, and whatever else, that are known by now."""

    def award(self, session: Session, now: datetime) -> None:
        """Answer the bids whose gate has closed."""

    def activate(self, session: Session, start: datetime) -> None:
        """Call the bids of one period."""


class SeededMarket:
    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace

    def publish(self, session: Session, now: datetime) -> None:
        """Made-up prices, up to tomorrow."""
        for day in (
            local_day(now) + k * DAY
            for k in range(-_PAST_DAYS * self._workspace.settings.programme.enabled, 2)
        ):
            periods = delivery_periods(day)
            if not load_prices(session, ["afrr_capacity_up"], periods[-1], periods[-1] + PERIOD):
                save_prices(session, example_prices(periods))

    def award(self, session: Session, now: datetime) -> None:
        award_bids(session, self._workspace, now)

    def activate(self, session: Session, start: datetime) -> None:
        for activation, bid in drawn_calls(session, self._workspace, start):
            record_activation(session, bid, activation, ACTOR)


def award_bids(session: Session, workspace: Workspace, now: datetime) -> None:
    """Answer the bids whose gate has closed: by chance, and never at a worse price than their own."""
    settings = workspace.settings
    for bid in session.exec(select_bids(statuses=(Status.SUBMITTED,)).where(Bid.gate <= now)).all():
        sure = settings.simulation.activation != "random" or workspace.rules[bid.market].backs_capacity(
            bid.product
        )
        won = sure or random.Random(f"{settings.seed} award {bid.key}").random() < _AWARDED
        record_award(
            session, bid, bid.volume_mw * won, _price(session, bid, bid.product) if won else None, now, ACTOR
        )


def drawn_calls(session: Session, workspace: Workspace, start: datetime) -> Iterator[tuple[Activation, Bid]]:
    """Each market calls one direction in the period, or aFRR one and then the other. Links are honoured."""
    settings, pattern = workspace.settings, workspace.settings.simulation.activation
    awarded = bids_starting(session, start, start + PERIOD, (Status.AWARDED,))
    for market, rules in workspace.rules.items():
        chance = random.Random(f"{settings.seed} activation {market} {start.timestamp()}")
        offered = [
            bid
            for bid in awarded
            if (bid.market, bid.product) == (market, rules.products[-1]) and not ruled_out(session, bid.links)
        ]
        if pattern == "alternate":
            wanted = Direction.UP if start.timestamp() // PERIOD.total_seconds() % 2 else Direction.DOWN
            offered = [bid for bid in offered if bid.direction is wanted]
        if not offered or chance.random() >= _ACTIVATED[pattern]:
            continue
        bid = chance.choice(offered)
        activation = Activation(
            bid_id=bid.id,
            start=start,
            end=start + PERIOD,
            volume_mw=bid.volume_mw,
            price_eur_mwh=_price(session, bid, Product.ENERGY),
            received_at=start,
            synthetic=True,
        )
        if bid.direct and (pattern == "all" or chance.random() < 0.5):
            activation.start += chance.randrange(PERIOD_MIN) * MINUTE * (pattern != "all")
            activation.end += PERIOD
        if pattern == "random" and Product.CAPACITY in rules.products:
            activation.levels = _signal(chance)
            if len(offered) == 2 and chance.random() < _BOTH_WAYS:
                other = next(one for one in offered if one is not bid)
                yield _turned(session, activation, other, chance), other
        elif pattern == "random" and bid.divisible and chance.random() < _PARTIAL:
            activation.volume_mw = round(bid.volume_mw * chance.choice((0.5, 0.75)), 3)
        yield activation, bid


def _turned(session: Session, first: Activation, other: Bid, chance: random.Random) -> Activation:
    """Cut a signal short, and give the rest of its period to the other direction."""
    minute, end = chance.randrange(1, PERIOD_MIN), first.end
    first.end, first.levels, levels = (
        first.start + minute * MINUTE,
        first.levels[:minute],
        first.levels[minute:],
    )
    terms = {
        "bid_id": other.id,
        "volume_mw": other.volume_mw,
        "price_eur_mwh": _price(session, other, Product.ENERGY),
    }
    return Activation.model_validate(first, update=terms | {"start": first.end, "end": end, "levels": levels})


def ruled_out(session: Session, links: Sequence[str]) -> bool:
    return (
        bool(links)
        and session.exec(select(Activation).join(Bid).where(col(Bid.key).in_(links))).first() is not None
    )


def _signal(chance: random.Random) -> list[float]:
    """An aFRR set point that wanders from minute to minute."""
    levels = [chance.uniform(0.3, 1.0)]
    while len(levels) < PERIOD_MIN:
        levels.append(min(1.0, max(0.1, levels[-1] + chance.gauss(0, 0.15))))
    return [round(level, 3) for level in levels]


def _price(session: Session, bid: Bid, product: Product) -> float:
    series = f"{bid.market}_{product}_{bid.direction}"
    stored = load_prices(session, [series], bid.start, bid.start + PERIOD).get((series, bid.start))
    price = stored.value if stored else example_prices([bid.start]).values[series][bid.start]
    return (
        bid.price
        if product is bid.product and margin(product, bid.direction, price, bid.price) < 0
        else price
    )
