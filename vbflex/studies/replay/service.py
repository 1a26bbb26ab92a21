"""Plays the pipeline in a workspace of its own, a step at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from vbflex.errors import InputError
from vbflex.fleet.snapshot import Fleet
from vbflex.markets.calendar import DAY, local_instant
from vbflex.markets.prices.reading import Prices
from vbflex.markets.reserve_use import ReserveUse
from vbflex.markets.rules import MarketRules
from vbflex.markets.terms import Direction, Product
from vbflex.pipeline.operations.timetable import Step, play, steps_between
from vbflex.pipeline.simulation.world import World, observe
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.pipeline.workspace.settings import MarketSettings, Services, Settings, Simulation
from vbflex.store.arrays import save_snapshot
from vbflex.studies.replay.market import RecordedMarket
from vbflex.times import MINUTE, PERIOD, floor_time, local_text
from vbflex.weather.series import DatedSeries

_HOUR = timedelta(hours=1)
_HISTORY = timedelta(days=3 * 365)
_LONGEST_GAP = timedelta(hours=12)


@dataclass(frozen=True, eq=False)
class Replay:
    """`weather` is what a site's setting would be: the name of a typical year's file, or a keyword."""

    fleet: Fleet
    weather: str
    observed: DatedSeries
    prices: Prices
    use: ReserveUse | None
    settings: Settings
    first_day: date
    last_day: date

    def __post_init__(self) -> None:
        seen_s = self.observed.epoch_s
        for hour in self._instants(self.opening, _HOUR, closed=True):
            after = int(np.searchsorted(seen_s, hour.timestamp()))
            gap_s = seen_s[after] - seen_s[after - 1] if 0 < after < len(seen_s) else math.inf
            if gap_s > _LONGEST_GAP.total_seconds() and hour.timestamp() not in seen_s[after : after + 1]:
                raise InputError(
                    f"{self.observed.source} has no temperature near {local_text(hour)}. The replay needs it from "
                    f"{local_text(self.opening)}, when the first day's programme is made, to the end of the last day."
                )
        for start in self._instants(self.first, PERIOD):
            if self.prices.get("day_ahead", start) is None:
                raise InputError(f"{self.prices.source} has no day_ahead price for {local_text(start)}.")
        if not self.traded:
            raise InputError(
                f"{self.prices.source} has no prices for these days in any market that is enabled."
            )

    @property
    def first(self) -> datetime:
        return local_instant(self.first_day)

    @property
    def end(self) -> datetime:
        return local_instant(self.last_day + DAY)

    @property
    def opening(self) -> datetime:
        """An hour before the first programme, or the first bid, is due to be made."""
        gates = [
            rules.capacity_gate for rules in self.settings.market_rules().values() if rules.capacity_gate
        ]
        earliest = local_instant(
            self.first_day - DAY, min([self.settings.programme_rules().day_ahead_gate, *gates])
        )
        return floor_time(earliest - self.settings.clock.daily_before_min * MINUTE - _HOUR, _HOUR)

    @property
    def traded(self) -> dict[str, MarketRules]:
        """The markets that are enabled, and in which a bid could clear."""
        return {
            market: rules
            for market, rules in self.settings.market_rules().items()
            if self.settings.market(market).enabled
            and any(
                self.prices.get(f"{market}_{rules.products[0]}_{direction}", start) is not None
                for start in self._instants(self.first, PERIOD)
                for direction in Direction
            )
        }

    @property
    def start_fleet(self) -> Fleet:
        """At one site, and in no known state."""
        return replace(
            Fleet.of(self.fleet.without_state().devices.drop(columns="site")),
            measured_at=self.opening,
            synthetic=True,
        )

    def notes(self) -> Iterator[str]:
        """What was taken differently from the settings and the files."""
        enabled = [market for market in self.settings.market_rules() if self.settings.market(market).enabled]
        if unpriced := [market for market in enabled if market not in self.traded]:
            yield f"Nothing is bid in {' or '.join(unpriced)}, for which {self.prices.source} has no prices."
        if any(self.settings.market(market).approval == "manual" for market in self.traded):
            yield "Every bid is taken as approved."
        if any(self._unset_prices(market) for market in self.traded):
            yield "Where the settings give no price, a bid asks for its break-even."
        if self.use is None:
            yield "Without --activations, the share of aFRR that is called in each hour is made up."
            return
        yield "The minute signals are synthetic: they are drawn to match each hour's real share of aFRR."
        if unknown := sum(
            np.isnan(self.use.of_hour(hour)).any() for hour in self._instants(self.first, _HOUR)
        ):
            yield f"{unknown:,} hours have no share in the activation history, and no calls."

    def play(self, folder: Path, progress: Callable[[int, int], None] = lambda *_: None) -> Workspace:
        """Returns the workspace, in `folder`, with all that happened."""
        workspace = Workspace(folder, self._own_settings())
        world = World(
            [replace(self.observed, max_gap_s=math.inf)],
            RecordedMarket(workspace, self.prices, self.use, self.opening),
            [self.observed],
        )
        with workspace.database.writing() as session:
            observe(session, workspace, world.readings(self.opening), self.opening - _HISTORY, self.opening)
            save_snapshot(session, self.start_fleet, "replay", self.opening)
        steps = [
            step
            for step in steps_between(workspace, self.opening + PERIOD, self.end + MINUTE)
            if self._concerns(step)
        ]
        for done, step in enumerate(steps, start=1):
            play(workspace, step, world)
            progress(done, len(steps))
        return workspace

    def _concerns(self, step: Step) -> bool:
        if step.deadline is None:
            return True
        # A submit step stands for every deadline of its instant, and any of their periods may be among ours.
        near = (
            step.kind == "submit"
            and not step.deadline.daily
            and self.first <= step.deadline.first_period + 4 * _HOUR
        )
        return near or self.first <= step.deadline.first_period < self.end

    def _own_settings(self) -> Settings:
        """It writes to no database of the user's, and asks no service."""
        settings, traded = self.settings, self.traded
        markets = {
            name: settings.market(name).model_copy(
                update={"enabled": name in traded, "approval": "auto"}
                | (self._unset_prices(name) if name in traded else {})
            )
            for name in settings.market_rules()
        }
        return settings.model_copy(
            update={
                "database_url": None,
                "sites": (
                    settings.sites[0].model_copy(update={"weather": self.weather, "open_meteo": False}),
                ),
                "markets": settings.markets.model_copy(update=markets),
                "outbox": settings.outbox.model_copy(update={"formats": ("csv",)}),
                "services": Services(),
                "simulation": Simulation(enabled=True),
            }
        )

    def _unset_prices(self, market: str) -> dict[str, Any]:
        """Prices that lose money, so that break-even takes their place."""
        rules, own = self.settings.market_rules()[market], self.settings.market(market)
        return {
            name: rules.price_limit_eur
            * (1 if (product, direction) == (Product.ENERGY, Direction.DOWN) else -1)
            for product in rules.products
            for direction in Direction
            if getattr(own, name := MarketSettings.price_name(product, direction)) is None
        }

    def _instants(self, first: datetime, step: timedelta, closed: bool = False) -> list[datetime]:
        return [first + k * step for k in range((self.end - first) // step + closed)]
