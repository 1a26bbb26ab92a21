"""Whether the guarantee holds where several bids stand.

    python -m benchmarks.standing

The paper's 3,000 devices, spread by 20%, under the `field` preset, in the synthetic Madrid climate with a year of
synthetic observations. Bids are sized one after another, some to the last kW. They are then called in 2,000 fresh
trials, in a way that shares nothing with the sizing: each trial draws how busy the markets are, and then each call.
"""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from vbflex.cli.output import print_table
from vbflex.engine.assumptions import PRESETS
from vbflex.engine.simulator import Extra, Simulator, targets_w
from vbflex.fleet.generate import generate_fleet
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import SiteWeather
from vbflex.flexibility.patterns import PLAYS
from vbflex.flexibility.planning import BidRequest, plan
from vbflex.flexibility.prediction import Prediction
from vbflex.flexibility.sizing import Sizer, assumptions_behind
from vbflex.markets.rules import MarketRules, read_rule_set
from vbflex.markets.terms import Direction
from vbflex.times import MINUTE, PERIOD, PERIOD_MIN
from vbflex.weather.climate import synthetic_madrid, with_spells
from vbflex.weather.series import HOUR_S, DatedSeries

FIRST = datetime(2026, 7, 19, 15, tzinfo=UTC)
FLEET = generate_fleet(1000, 1000, 1000, spread=0.2)
FRESH_TRIALS, SEEDS = 2000, 20
# (market, period, the most that it may take in kW), in the order of sizing. None is all that it can get.
OFFERS = [("afrr", 8, 600), ("mfrr", 0, 500), ("mfrr", 1, 500), ("rr", 4, None), ("mfrr", 12, None)]


def outlook_for(seed, assumed):
    origin, year = FIRST - 40 * MINUTE, synthetic_madrid()
    times_s = origin.timestamp() - HOUR_S * np.arange(365 * 24.0)[::-1]
    site = SiteWeather(year, DatedSeries(times_s, with_spells(year).sample(times_s), "synthetic"))
    return Prediction(FLEET, origin, site, 22.0, assumed, (seed,)).outlook(FIRST, FIRST + 12 * PERIOD)


def intraday_run(seed, market, period, standing, most_kw=None):
    """The bids of one period, sized as a workspace with steps of 1 kW would size them."""
    rules = MarketRules(**read_rule_set("es-2023")[market] | {"minimum_mw": 0.001, "step_mw": 0.001})
    candidates = both_directions(market, period)
    outlook = outlook_for(seed, assumptions_behind(PRESETS["field"], len(FLEET), candidates, standing))
    request = BidRequest(rules, candidates, caps_kw={one.key: most_kw for one in candidates if most_kw})
    sized = plan(Sizer(outlook, Simulator(outlook.experiment(PLAYS))), request, standing)
    return [one.reserved(request) for one in sized]


def both_directions(market, period, volume_kw=0.0):
    start = FIRST + period * PERIOD
    return [
        Obligation(f"{market}-{period}-{side}", market, start, side, volume_kw, both_ways=market == "afrr")
        for side in Direction
    ]


def fresh_calls(standing, outlook):
    """By key: in how many trials a bid is called, and in how many of those it is delivered."""
    chance, trials = np.random.default_rng(0), outlook.assumptions.trials
    busy, leaning = chance.choice([0.3, 0.6, 1.0], trials), chance.choice([0.05, 0.5, 0.95], trials)
    request_kw, minute, called = np.full((trials, outlook.minutes), np.nan), np.arange(PERIOD_MIN), {}
    for start in sorted({o.start for o in standing}):
        active, up_first = chance.random(trials) < busy, chance.random(trials) < leaning
        turn = np.where(chance.random(trials) < 0.7, chance.integers(1, PERIOD_MIN, trials), PERIOD_MIN)
        first = outlook.minute_of(start)
        for o in (o for o in standing if o.start == start):
            before_turn = minute < (turn[:, None] if o.both_ways else PERIOD_MIN)
            during = active[:, None] & (before_turn == (up_first == (o.direction is Direction.UP))[:, None])
            request_kw[:, first : first + PERIOD_MIN][during] = o.direction.sign * o.volume_kw
            called[o.key] = first, during
    targets = targets_w(outlook.baseline_kw + request_kw)
    failed = Simulator(outlook.experiment()).failures(targets, Extra(range(0)), np.arange(trials))
    counts = {}
    for key, (first, during) in called.items():
        calls, missed = (
            during.any(axis=1).sum(),
            (failed[:, first : first + PERIOD_MIN] & during).any(axis=1).sum(),
        )
        counts[key] = int(calls), int(calls - missed)
    return counts


def delivered_calls():
    standing = []
    for seed, (market, period, most_kw) in enumerate(OFFERS):
        standing += [o for o in intraday_run(seed, market, period, standing, most_kw) if o.volume_kw]
    counts = fresh_calls(standing, outlook_for(len(OFFERS), replace(PRESETS["field"], trials=FRESH_TRIALS)))
    return [(o.key, o.volume_kw, *counts[o.key]) for o in standing]


def behind_four_periods(offered_kw, seeds=SEEDS):
    """The guaranteed kW by [seed, direction], after an hour in which this much is on offer both ways."""
    standing = [o for period in range(4) for o in both_directions("mfrr", period, offered_kw)]
    return np.array([[o.volume_kw for o in intraday_run(seed, "mfrr", 4, standing)] for seed in range(seeds)])


def main():
    bids = delivered_calls()
    print_table(
        ("bid", "kW", "calls", "delivered", "share"), [(*bid, f"{bid[3] / bid[2]:.1%}") for bid in bids]
    )
    rows = []
    for offered_kw in (100, 300):
        for side, powers_kw in zip(Direction, behind_four_periods(offered_kw).T, strict=True):
            low, high = float(powers_kw.min()), float(powers_kw.max())
            rows.append((offered_kw, side, low, high, f"{1 - low / high:.1%}"))
    print(f"\nBehind four offered periods, over {SEEDS} seeds:")
    print_table(("offered kW", "direction", "lowest kW", "highest kW", "apart"), rows)


if __name__ == "__main__":
    main()
