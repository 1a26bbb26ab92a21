"""How far the weather will be from what was expected, and how wrong that guess can be.

The *anomaly* is the real temperature minus a reference: the smoothed typical year, or a dated forecast.
Both models here give it at whole hours from an origin, as an expected path and one error path per trial.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vbflex.weather.series import Floats

MIN_HISTORY_DAYS = 60

_LAGS_H = np.array([0, 1, 2, 3, 6, 12, 18, 21, 22, 23, 24])
_WANTED_CASES = 1000

# Cautious standard deviations of the error by horizon, for sites without a history.
TYPICAL_YEAR_ERROR_C = 4.5
_OBSERVED_ERROR_C = ((0, 1, 2, 4, 8, 24, 72), (0.0, 1.1, 1.9, 2.8, 3.4, 3.6, TYPICAL_YEAR_ERROR_C))
_FORECAST_ERROR_C = ((0, 24, 72, 240), (1.8, 2.2, 3.0, TYPICAL_YEAR_ERROR_C))
_PERSISTENCE = ((0, 1, 3, 8, 24, 72), (1.0, 0.97, 0.85, 0.65, 0.55, 0.0))
_DEGREES_OF_FREEDOM = 7
_HOURLY_CORRELATION = 0.93


@dataclass(frozen=True, eq=False)
class Anomaly:
    expected_c: Floats  # [hour]
    errors_c: Floats  # [trial, hour]
    history_days: int = 0  # zero when the errors are the defaults


def default_anomaly(
    last_c: float | None, dated: bool, hours: int, trials: int, rng: np.random.Generator
) -> Anomaly:
    """A fading memory of the last anomaly, if there is one, with Student-t errors of stated size."""
    horizon = np.arange(hours + 1)
    spread = np.interp(horizon, *_FORECAST_ERROR_C) if dated else np.full(hours + 1, TYPICAL_YEAR_ERROR_C)
    if last_c is not None:
        spread = np.minimum(spread, np.interp(horizon, *_OBSERVED_ERROR_C))
    errors_c = student_paths([_HOURLY_CORRELATION] * hours, trials, rng) * spread
    return Anomaly((last_c or 0.0) * np.interp(horizon, *_PERSISTENCE), errors_c)


def student_paths(correlations: Sequence[float], trials: int, rng: np.random.Generator) -> Floats:
    """[trial, knot]: Student-t values of unit variance, with these correlations from each knot to the next."""
    tail = np.sqrt((_DEGREES_OF_FREEDOM - 2) / rng.chisquare(_DEGREES_OF_FREEDOM, trials))
    paths = rng.standard_normal((len(correlations) + 1, trials))
    for knot, correlation in enumerate(correlations, start=1):
        paths[knot] = correlation * paths[knot - 1] + np.sqrt(1 - correlation**2) * paths[knot]
    return np.asarray(paths.T * tail[:, None])


def learned_anomaly(history_c: Floats, hours: int, trials: int, rng: np.random.Generator) -> Anomaly | None:
    """Regress the coming hours on the last day, over past cases from the same time of day.

    `history_c` is hourly, NaN in its gaps, and ends at the origin. Each trial takes the whole error path of
    one past case, so the errors have the size, the tails and the persistence that real ones had. Returns None
    if the history is too short.
    """
    now = len(history_c) - 1
    origins = np.arange(_LAGS_H[-1], len(history_c) - hours)
    gaps_before = np.concatenate([[0], np.cumsum(np.isnan(history_c))])
    origins = origins[gaps_before[origins + hours + 1] == gaps_before[origins - _LAGS_H[-1]]]
    days = len(origins) // 24
    if days < MIN_HISTORY_DAYS:
        return None
    reach_h = int(np.ceil((_WANTED_CASES / days - 1) / 2).clip(1, 12))
    origins = origins[np.abs((origins - now + 12) % 24 - 12) <= reach_h]
    lags = _LAGS_H[~np.isnan(history_c[now - _LAGS_H])]
    clues = np.column_stack([np.ones(len(origins)), history_c[origins[:, None] - lags]])
    outcomes = history_c[origins[:, None] + np.arange(hours + 1)]
    solver = np.linalg.pinv(clues, rcond=1e-6)
    weights = solver @ outcomes
    # Dividing by one minus the leverage gives the error made on a case that the fit has not seen.
    unseen = (1 - np.einsum("ij,ji->i", clues, solver)).clip(min=0.1)
    errors = (outcomes - clues @ weights) / unseen[:, None]
    # A history that lacks some seasons has not seen the site's worst.
    caution = 1 + 0.4 * max(0.0, 1 - days / 300)
    chosen = (rng.random(trials) * len(errors)).astype(np.int64)
    return Anomaly(np.concatenate([[1], history_c[now - lags]]) @ weights, caution * errors[chosen], days)
