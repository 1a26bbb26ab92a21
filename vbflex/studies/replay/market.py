"""A system operator that answers as the market once did."""

from datetime import datetime, time, timedelta
from itertools import groupby

import numpy as np
from sqlmodel import Session

from vbflex.flexibility.held.signals import HOUR, minute_signal
from vbflex.markets.calendar import DAY, local_day, local_instant
from vbflex.markets.prices.reading import Prices
from vbflex.markets.pricing import margin
from vbflex.markets.reserve_use import ReserveUse, example_use
from vbflex.markets.terms import Status
from vbflex.pipeline.book.awards import record_activation, record_award
from vbflex.pipeline.simulation.market import ruled_out
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import bids_starting, select_bids
from vbflex.store.programme import save_reserve_use
from vbflex.store.series import save_prices
from vbflex.store.tables import Activation, Bid
from vbflex.times import MINUTE, PERIOD, PERIOD_MIN, floor_time, minutes_between

ACTOR = "the replayed market"

_DAY_AHEAD_PUBLISHED = time(13)
_RECENT = timedelta(days=8)


class RecordedMarket:
    """The workspace learns a price or a share only once it is past, and the day-ahead price when that is published."""

    def __init__(
        self, workspace: Workspace, prices: Prices, use: ReserveUse | None, opening: datetime
    ) -> None:
        self._workspace, self._prices, self._use = workspace, prices, use
        self._known_until = dict.fromkeys(prices.values, opening - _RECENT)
        self._hours_known = 0

    def publish(self, session: Session, now: datetime) -> None:
        today, values = local_day(now), {}
        published = local_instant(
            today + (2 if now >= local_instant(today, _DAY_AHEAD_PUBLISHED) else 1) * DAY
        )
        for series, first in self._known_until.items():
            end = self._known_until[series] = max(
                first, published if series == "day_ahead" else floor_time(now, PERIOD)
            )
            starts = (first + k * PERIOD for k in range((end - first) // PERIOD))
            values[series] = {
                start: eur for start in starts if (eur := self._prices.get(series, start)) is not None
            }
        save_prices(session, Prices(values, self._prices.source, synthetic=self._prices.synthetic))
        if self._use and len(shares := self._use.until(now).shares) > self._hours_known:
            save_reserve_use(
                session, ReserveUse(self._use.first + self._hours_known * HOUR, shares[self._hours_known :])
            )
            self._hours_known = len(shares)

    def award(self, session: Session, now: datetime) -> None:
        """A bid wins where its price clears. One that backs capacity is called by the signal, whatever its price."""
        for bid in session.exec(select_bids(statuses=(Status.SUBMITTED,)).where(Bid.gate <= now)).all():
            price = self._prices.get(f"{bid.market}_{bid.product}_{bid.direction}", bid.start)
            if self._workspace.rules[bid.market].backs_capacity(bid.product):
                record_award(session, bid, bid.volume_mw, None, now, ACTOR)
                continue
            won = price is not None and margin(bid.product, bid.direction, price, bid.price) >= 0
            record_award(session, bid, bid.volume_mw * won, price if won else None, now, ACTOR)

    def activate(self, session: Session, start: datetime) -> None:
        """aFRR follows the hour's share. Any other market calls the bid that clears best, in full."""
        awarded = bids_starting(session, start, start + PERIOD, (Status.AWARDED,))
        for market, rules in self._workspace.rules.items():
            offered = [bid for bid in awarded if (bid.market, bid.product) == (market, rules.products[-1])]
            if rules.both_ways:
                for bid in offered:
                    self._follow_signal(session, bid)
            elif offered := [bid for bid in offered if not ruled_out(session, bid.links)]:
                best = max(
                    offered, key=lambda b: margin(b.product, b.direction, b.awarded_price or 0.0, b.price)
                )
                self._call(session, best, 0, [1.0] * PERIOD_MIN)

    def _follow_signal(self, session: Session, bid: Bid) -> None:
        hour = floor_time(bid.start, HOUR)
        chance = np.random.default_rng((self._workspace.settings.seed, int(hour.timestamp()) % 2**32))
        used = (self._use or example_use(hour, hour + HOUR, self._workspace.settings.seed)).of_hour(hour)
        first = minutes_between(hour, bid.start)
        levels = (
            bid.direction.sign
            * minute_signal(np.nan_to_num(used)[None], chance)[0, first : first + PERIOD_MIN]
        )
        for called, run in groupby(enumerate(levels.round(3).tolist()), lambda minute: minute[1] > 0):
            minutes, shares = zip(*run, strict=True)
            if called:
                self._call(session, bid, minutes[0], list(shares))

    def _call(self, session: Session, bid: Bid, minute: int, levels: list[float]) -> None:
        start = bid.start + minute * MINUTE
        activation = Activation(
            bid_id=bid.id,
            start=start,
            end=start + len(levels) * MINUTE,
            volume_mw=bid.volume_mw,
            levels=levels,
            price_eur_mwh=self._prices.get(f"{bid.market}_energy_{bid.direction}", bid.start),
            received_at=start,
            synthetic=True,
        )
        record_activation(session, bid, activation, ACTOR)
