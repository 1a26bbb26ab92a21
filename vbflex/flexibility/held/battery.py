"""The fleet as a battery whose programme refills it: a rough picture, good enough to propose volumes."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.engine.layout import INDOORS
from vbflex.engine.models import MODELS
from vbflex.engine.models.house import HOUSE
from vbflex.engine.models.rc import expected_power_kw
from vbflex.engine.models.tank import TANK
from vbflex.flexibility.held.habits import habit_kw
from vbflex.flexibility.held.nominating import foreseen
from vbflex.flexibility.held.signals import HOUR
from vbflex.flexibility.holding import Holding
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import Outlook
from vbflex.flexibility.sizing import most_power_kw
from vbflex.markets.terms import Direction
from vbflex.times import PERIOD, PERIOD_MIN, floor_time

PERIOD_H = PERIOD_MIN / 60

_SCENARIOS, _MOST_DEVICES = 250, 5000
# The share of scenarios in which a span of calls may outgrow the room, and cause an imbalance.
_OVERFLOW = 0.03
_WORST = 0.98  # the quantile of a surprise that a bid should withstand
_HOUSES_WORSE = 2.0  # their air holds only minutes of heat, and the sun adds its own surprise
_OUTDOORS_YIELD = 0.25  # heat pumps store little, and cannot give back what the tanks have taken
_USABLE = 0.8  # of the room
_HEATED = 0.5  # of a tank, the share that warms as its thermostat crosses the band
_UP_OF_FLOOR = 0.6  # devices in their dwell cannot stop


@dataclass(frozen=True, eq=False)
class Span:
    """Over these periods, the calls in one direction must fit in `room_kwh`, which is by scenario."""

    direction: Direction
    periods: slice
    room_kwh: Floats


class Battery:
    """Its scenarios are the first trials: their calls, and what a nomination cannot foresee of their weather."""

    def __init__(self, outlook: Outlook, holding: Holding, starts: Sequence[datetime]) -> None:
        self._outlook, self._holding, self._starts = outlook, holding, starts
        minutes, policy = np.array([outlook.minute_of(start) for start in starts]), holding.policy
        self._forecast_kw, self._surprise_kw = outlook.baseline_kw[minutes], self._surprises_kw(minutes)
        devices = outlook.devices
        half_band_kwh = devices.half_band_c * devices.capacitance_kwh_per_c / devices.cop
        is_tank = devices.model == MODELS.index(TANK)
        indoors, stiff = devices.ambient == INDOORS, is_tank & (devices.hold_off_min < 1)
        lean, heated = policy.lean * (devices.cut | stiff), np.where(is_tank, _HEATED, 1.0)
        self._room_kwh = {
            Direction.UP: float(half_band_kwh @ (1 - lean)),
            Direction.DOWN: float(half_band_kwh @ np.where(devices.cut, lean, heated * (1 + lean))),
        }
        indoor_kw = np.minimum(habit_kw(outlook)[minutes], self._forecast_kw)
        self._yielding_kw = indoor_kw * (1 - stiff.sum() / max(indoors.sum(), 1))
        houses = (devices.model == MODELS.index(HOUSE)).sum() / max((~indoors).sum(), 1)
        worst_kw = np.quantile(self._surprise_kw, _WORST, axis=0).clip(min=0)
        self._worst_kw = worst_kw * (1 + _HOUSES_WORSE * houses)
        self._recovery_kw = {
            Direction.UP: (most_power_kw(devices) - self._forecast_kw).clip(min=0) / 2,
            Direction.DOWN: (1 - policy.floor)
            * (indoor_kw + _OUTDOORS_YIELD * (self._forecast_kw - indoor_kw)),
        }

    def place(self, bid: Obligation) -> int:
        return (bid.start - self._starts[0]) // PERIOD

    def called_share(self, bid: Obligation) -> Floats:
        """By scenario, in periods' worth of its volume. Without a history, it is all."""
        used = self._holding.reserve_used
        if used is None or not bid.both_ways:
            return np.full(_SCENARIOS, bid.minutes / PERIOD_MIN)
        hour = (bid.start - floor_time(self._outlook.origin, HOUR)) // HOUR
        return np.asarray(used[np.arange(_SCENARIOS) % len(used), hour, int(bid.direction is Direction.DOWN)])

    def range_kw(self, bid: Obligation) -> tuple[float, float]:
        """The volumes worth trying, in weather that makes the heat pumps run harder than their programme.

        Up power is then what the indoor devices can still yield, which for a tank is next to nothing unless it may be
        held off. A small down bid fails, since the fleet overshoots it.
        """
        place = self.place(bid)
        worst_kw = float(self._worst_kw[place])
        if bid.direction is Direction.DOWN:
            room_kw = _USABLE * self._room_kwh[Direction.DOWN] / PERIOD_H
            return worst_kw, min(2 * self._recovery_kw[Direction.UP][place], room_kw)
        floor_kw = _UP_OF_FLOOR * self._holding.policy.floor * self._forecast_kw[place]
        return 0.0, max(0.0, min(floor_kw, self._yielding_kw[place] - 2 * worst_kw))

    def spans(self, standing: Sequence[Obligation]) -> list[Span]:
        """Until recovery sets in, calls only add up. Longer spans are also limited by how fast it can go."""
        policy, spans = self._holding.policy, []
        delay = policy.lag_periods + round(policy.recovery_min / PERIOD_MIN)
        for direction in Direction:
            taken_kw = -direction.sign * self._surprise_kw
            for bid in standing:
                if bid.direction is direction and 0 <= self.place(bid) < len(self._starts):
                    taken_kw[:, self.place(bid)] += bid.volume_kw * self.called_share(bid)
            for length, stride in ((delay, 1), (2 * delay, 2), (4 * delay, 4)):
                for end in sorted({*range(length, len(self._starts), stride), len(self._starts)}):
                    periods = slice(max(end - length, 0), end)
                    gained_kw = self._recovery_kw[direction][periods][delay:].sum() - taken_kw[
                        :, periods
                    ].sum(axis=1)
                    spans.append(
                        Span(direction, periods, _USABLE * self._room_kwh[direction] + PERIOD_H * gained_kw)
                    )
        return spans

    def _surprises_kw(self, minutes: np.ndarray) -> Floats:
        """By [scenario, period]: how much more the heat pumps need than was expected at the nomination."""
        outlook, lag_min = self._outlook, self._holding.policy.lag_periods * PERIOD_MIN
        exposed = np.flatnonzero(outlook.devices.ambient != INDOORS)
        some = outlook.devices.take(exposed[:: 1 + len(exposed) // _MOST_DEVICES])
        air_c = np.zeros((2, 1 + len(outlook.forecasts), _SCENARIOS, len(minutes)))
        for site, forecast in enumerate(outlook.forecasts, start=1):
            known_c = [
                foreseen(forecast.errors_c, forecast.knots_min, minute - lag_min, minute[None])
                for minute in minutes
            ]
            for values, errors_c in zip(
                air_c, (forecast.errors_at(minutes), np.hstack(known_c)), strict=True
            ):
                values[site] = forecast.expected_c[minutes] + errors_c[np.arange(_SCENARIOS) % len(errors_c)]
        real_kw, known_kw = (expected_power_kw(some, values.reshape(len(values), -1)) for values in air_c)
        return np.asarray((real_kw - known_kw).reshape(_SCENARIOS, -1) * len(exposed) / max(len(some), 1))


def binding_scenario(room_left_kwh: Floats) -> int:
    """The tightest scenario that must still fit."""
    return int(np.argsort(room_left_kwh, kind="stable")[int(_OVERFLOW * len(room_left_kwh))])
