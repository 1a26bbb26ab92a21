"""Outlooks of fleets that hold a programme."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from vbflex.engine.assumptions import PRESETS
from vbflex.engine.confidence import trials_and_failures
from vbflex.fleet.generate import generate_fleet
from vbflex.flexibility.held.nominating import nominations
from vbflex.flexibility.holding import Holding, Policy
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import SiteWeather
from vbflex.flexibility.prediction import Prediction
from vbflex.markets.rules import MarketRules, read_rule_set
from vbflex.markets.terms import Direction
from vbflex.times import PERIOD

ORIGIN = datetime(2026, 7, 19, 12, tzinfo=UTC)
POLICY = Policy(step_kw=1.0)
UP, DOWN = Direction.UP, Direction.DOWN
RULES = {
    market: MarketRules(**values | {"minimum_mw": 0.01, "step_mw": 0.01})
    for market, values in read_rule_set("es-2026").items()
}


def held_outlook(fleet=None, periods=12, used=None, weather=34.0, seed=0, policy=POLICY, **assumed):
    """By default 600 of the paper's devices and 35 trials. `used` is the share of aFRR (up, down) in every hour."""
    fleet, assumptions = (
        fleet or generate_fleet(200, 200, 200, spread=0.2),
        replace(PRESETS["field"], **{"risk": 0.14} | assumed),
    )
    site = weather if isinstance(weather, SiteWeather) else SiteWeather(weather)
    outlook = Prediction(fleet, ORIGIN, site, 22.0, assumptions, (seed,)).outlook(
        ORIGIN, ORIGIN + (periods - 1) * PERIOD
    )
    programme = nominations(outlook, policy, {}, [ORIGIN + k * PERIOD for k in range(periods)])
    shares = used and np.tile(used, (trials_and_failures(assumptions)[0], periods, 1))
    return replace(
        outlook,
        fixed_baselines_kw={start: one.programme_kw for start, one in programme.items()},
        holding=Holding(policy, ORIGIN + (policy.lag_periods + 1) * PERIOD, shares),
    )


def bid(period, direction=DOWN, volume_kw=0.0, market="afrr", **terms):
    key = f"{market}-{period}-{direction}"
    return Obligation(
        key, market, ORIGIN + period * PERIOD, direction, volume_kw, both_ways=market == "afrr", **terms
    )
