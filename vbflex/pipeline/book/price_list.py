"""Puts a price on a guaranteed power, and makes a bid of it."""

from datetime import datetime
from typing import Any

from sqlmodel import Session

from vbflex.errors import InputError
from vbflex.flexibility.obligations import Obligation
from vbflex.markets.calendar import DAY, Deadline, gate_of
from vbflex.markets.pricing import break_even_price, margin
from vbflex.markets.settlement import capacity_factor
from vbflex.markets.terms import Direction, Product, Status
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.store.bids import latest_revision
from vbflex.store.series import load_prices
from vbflex.store.tables import Bid
from vbflex.times import PERIOD

RECENT_DAYS = 7


def configured_prices(workspace: Workspace, market: str, product: Product) -> dict[Direction, float]:
    settings = workspace.settings.market(market)
    names = {direction: settings.price_name(product, direction) for direction in Direction}
    if unset := [name for name in names.values() if getattr(settings, name) is None]:
        raise InputError(
            f"No {market} {product} bids can be made until their prices are set. Give "
            f"{' and '.join(unset)} under [markets.{market}] in {workspace.root / SETTINGS_FILE}."
        )
    return {direction: getattr(settings, name) for direction, name in names.items()}


class PriceList:
    """The configured prices of one deadline's bids, and what is known of the market's."""

    def __init__(self, session: Session, workspace: Workspace, deadline: Deadline) -> None:
        self._workspace, self._deadline = workspace, deadline
        self._market = workspace.settings.market(deadline.market)
        self._configured = configured_prices(workspace, deadline.market, deadline.product)
        self._series = {d: f"{deadline.market}_{deadline.product}_{d}" for d in Direction}
        first, end = (
            deadline.first_period - RECENT_DAYS * DAY * deadline.daily,
            deadline.periods[-1] + PERIOD,
        )
        self._known = load_prices(session, ["day_ahead", *self._series.values()], first, end)

    def break_even(self, candidate: Obligation) -> float:
        settings, spot = self._workspace.settings, self._known.get(("day_ahead", candidate.start))
        return break_even_price(
            settings.costs,
            self._deadline.product,
            candidate.direction,
            settings.prediction.risk,
            spot.value if spot else None,
            settings.programme.enabled,
        )

    def expected_margin(self, candidate: Obligation) -> float | None:
        """From the period's own market price, or else from the same time on the latest day that has one."""
        for days in range(RECENT_DAYS + 1):
            if price := self._known.get((self._series[candidate.direction], candidate.start - days * DAY)):
                return margin(
                    self._deadline.product, candidate.direction, price.value, self.break_even(candidate)
                )
        return None

    def past_margin_eur(self, candidate: Obligation, now: datetime) -> float | None:
        """What a MW would have earned at this time of day, as the mean of the recent days that were over by `now`."""
        product, direction = self._deadline.product, candidate.direction
        break_even, ask = self.break_even(candidate), self._ask(candidate)
        past = (candidate.start - days * DAY for days in range(1, RECENT_DAYS + 1))
        prices = [
            row.value
            for at in past
            if at + PERIOD <= now and (row := self._known.get((self._series[direction], at)))
        ]
        earned = [
            margin(product, direction, eur, break_even) * (margin(product, direction, eur, ask) >= 0)
            for eur in prices
        ]
        costs = self._workspace.settings.costs
        paid = (
            capacity_factor(costs.capacity_price_per_hour)
            if product is Product.CAPACITY
            else costs.capacity_activated_share / 4
        )
        return paid * sum(earned) / len(earned) if earned else None

    def _ask(self, candidate: Obligation) -> float:
        """The configured price, unless that would lose money."""
        price, break_even = self._configured[candidate.direction], self.break_even(candidate)
        limit = self._workspace.rules[self._deadline.market].price_limit_eur
        losing = margin(self._deadline.product, candidate.direction, price, break_even) < 0
        return max(-limit, min(break_even, limit)) if losing else price

    def bid(
        self,
        session: Session,
        candidate: Obligation,
        guaranteed_kw: float,
        baseline_kw: float,
        explanation: dict[str, Any],
        run_id: str,
        now: datetime,
    ) -> Bid:
        """A bid that awaits its revision number and status. An operator's edits to earlier revisions hold."""
        deadline, rules = self._deadline, self._workspace.rules[self._deadline.market]
        previous = latest_revision(session, candidate.key)
        edits = previous.operator_terms if previous else {}
        volume_mw, gate = rules.volume_mw(guaranteed_kw), gate_of(rules, deadline.product, candidate.start)
        due = (deadline.at, previous.first_due if previous else None)
        return Bid(
            id="",
            revision=0,
            status=Status.PROPOSED,
            key=candidate.key,
            market=deadline.market,
            product=deadline.product,
            start=candidate.start,
            direction=candidate.direction,
            gate=gate,
            first_due=min((at for at in due if at and now < at < gate), default=None),
            guaranteed_kw=guaranteed_kw,
            volume_mw=min(volume_mw, edits.get("volume_mw", volume_mw)),
            shortfall_kw=rules.shortfall_kw(guaranteed_kw),
            baseline_kw=baseline_kw,
            price=edits.get("price", self._ask(candidate)),
            break_even_price=self.break_even(candidate),
            divisible=edits.get("divisible", self._market.divisible),
            direct=candidate.direct,
            links=list(candidate.links),
            explanation=explanation,
            operator_terms=edits,
            # A daily run plans the day anew. An intraday run may only have seen a poor snapshot.
            planned_mw=previous.planned_mw if previous and not deadline.daily else 0.0,
            run_id=run_id,
            created_at=now,
        )
