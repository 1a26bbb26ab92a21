"""Does a true fleet keep the promises made from a fitted one?"""

from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

import vbflex
from tests.engine.fleets import NEVER, first_failures
from vbflex.engine.assumptions import PRESETS
from vbflex.engine.simulator import Simulator, targets_w
from vbflex.flexibility.prediction import Prediction

CASES = {
    "summer": (datetime(2026, 7, 19, 16, tzinfo=UTC), 34.5),
    "winter": (datetime(2026, 1, 19, 10, tzinfo=UTC), 6.3),
}
LEAD_MIN, PERIOD_MIN, FRESH_TRIALS = 30, 15, 2000


class Promise(NamedTuple):
    direction: str
    true_kw: float
    fitted_kw: float
    delivered: float


def promises(fitted, truth, season, seed):
    """The guaranteed powers, and how often `truth` holds that of `fitted` against the latter's baseline."""
    start, outdoor_c = CASES[season]
    ours, theirs = (
        vbflex.predict(fleet, start, LEAD_MIN, weather=outdoor_c, seed=seed).iloc[0]
        for fleet in (fitted, truth)
    )
    fresh = Prediction.checked(
        truth,
        start,
        LEAD_MIN,
        outdoor_c,
        None,
        22.0,
        replace(PRESETS["field"], trials=FRESH_TRIALS),
        seed + 1,
    )
    simulator = Simulator(fresh.outlook(start, start).experiment())
    for direction, sign in (("up", -1), ("down", 1)):
        power_kw = ours[f"{direction}_kw"]
        consumption_kw = np.r_[
            np.full(LEAD_MIN, np.nan), np.full(PERIOD_MIN, ours.baseline_kw + sign * power_kw)
        ]
        failures = first_failures(
            simulator, targets_w(consumption_kw), range(0), 0.0, np.arange(FRESH_TRIALS)
        )
        yield Promise(
            direction, float(theirs[f"{direction}_kw"]), float(power_kw), float(np.mean(failures == NEVER))
        )
