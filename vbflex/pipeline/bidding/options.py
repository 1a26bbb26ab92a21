"""What a run could bid for, how much of the fleet it may use, and what each bid is worth."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

from sqlmodel import Session

from vbflex.errors import InputError
from vbflex.flexibility.held.planner import Option
from vbflex.flexibility.obligations import Obligation
from vbflex.markets.calendar import Deadline
from vbflex.markets.terms import Direction, Product, bid_key
from vbflex.pipeline.book.price_list import PriceList
from vbflex.pipeline.workspace.folder import Workspace

_LEAST_WORTH_EUR = 0.01


def candidates_of(workspace: Workspace, deadline: Deadline) -> list[Obligation]:
    direct = workspace.settings.market(deadline.market).direct and deadline.product is Product.ENERGY
    return [
        Obligation(
            bid_key(deadline.market, deadline.product, start, direction),
            deadline.market,
            start,
            direction,
            direct=direct,
            both_ways=workspace.rules[deadline.market].both_ways,
        )
        for start in deadline.periods
        for direction in Direction
    ]


def share_of(workspace: Workspace, deadline: Deadline) -> float:
    """Of the fleet's flexibility. Under a programme, nothing is kept for intraday runs unless there are any."""
    settings = workspace.settings
    intraday = (
        any(not rules.both_ways for rules in workspace.markets.values()) or not settings.programme.enabled
    )
    return 1 - settings.intraday_share if deadline.daily and intraday else 1.0


def worth_eur(prices: PriceList, candidates: Sequence[Obligation], now: datetime) -> dict[str, float]:
    """A period without a price history counts as an average one. Room that nothing else wants is still offered."""
    known = {c.key: eur for c in candidates if (eur := prices.past_margin_eur(c, now)) is not None}
    usual_eur = sum(known.values()) / len(known) if known else 1.0
    return {c.key: max(known.get(c.key, usual_eur), _LEAST_WORTH_EUR) for c in candidates}


def rivals_of(session: Session, workspace: Workspace, deadline: Deadline, now: datetime) -> list[Option]:
    """What the markets that close later could do with the same day, where their prices are known."""
    options = []
    for market, rules in workspace.markets.items():
        if market == deadline.market or rules.both_ways:
            continue
        later = replace(deadline, market=market, product=Product.ENERGY)
        with suppress(InputError):  # it has no prices set, so it will not bid
            prices = PriceList(session, workspace, later)
            options += [
                Option(c, rules, eur)
                for c in candidates_of(workspace, later)
                if (eur := prices.past_margin_eur(c, now))
            ]
    return options
