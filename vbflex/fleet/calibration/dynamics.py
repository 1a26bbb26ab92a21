"""A device's time constant, gain and noise.

Need changes by (leak·drive − pull·duty) a minute, where leak = 1/(R·C) and pull = P·η/C. There is no
constant term: a fridge's ambient barely moves, so a free one would leave the leak unknown. Two sums of
residuals are made zero.

- The heat balance, over all steps. It makes the fitted device consume what the real one did, so the baseline
  is right even where the speed is uncertain.
- The contrast between running and resting, over the steps in which the state held.

Neither weighs a step by its own temperature reading, so a sensor's rounding and noise cancel along a run
instead of biasing the time constant, as they do in least squares.
"""

from dataclasses import dataclass

import numpy as np

from vbflex.engine.devices import Flags, Floats, Indices
from vbflex.fleet.calibration.crossing import luck_c
from vbflex.fleet.calibration.disturbances import Noise, find_disturbances, find_gross_errors, measure_noise
from vbflex.fleet.calibration.reasons import Reason, UnfitError
from vbflex.fleet.calibration.steps import Steps

_FOLDS = 6
_MOST_PASSES = 6
_LONGEST_FORECAST_MIN = 360


@dataclass(frozen=True)
class Rates:
    leak_per_min: float
    pull_c_per_min: float

    def slope_c_per_min(self, drive_c: Floats, duty: Floats | Flags | float) -> Floats:
        return self.leak_per_min * drive_c - self.pull_c_per_min * duty


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Attributes:
    disturbed: the steps that the model cannot explain.
    error: the relative standard deviation of the time constant or of the gain, whichever is larger.
    quality: the share of the held-out temperature changes that the model explains.
    """

    rates: Rates
    noise: Noise
    disturbed: Flags
    error: float
    quality: float


def fit_dynamics(steps: Steps, has_draws: bool) -> Dynamics:
    """Draws are left out of a tank's heat balance. Other kinds keep their disturbances in it, as losses."""
    regressors = np.array([steps.drive_c * steps.minutes, -steps.duty * steps.minutes])

    def solve(disturbed: Flags, luck: Floats) -> tuple[Rates, Floats, Floats]:
        weights = _weights(steps, disturbed, has_draws)
        terms = weights * steps.change_c
        terms[1] += luck
        return Rates(*_solved(weights @ regressors.T, terms.sum(axis=1))), weights, terms

    no_luck = np.zeros(len(steps.minutes))
    rates = solve(~steps.whole, no_luck)[0]
    disturbed = find_gross_errors(steps, _surprise_c(steps, rates))
    for _ in range(_MOST_PASSES):
        rates = solve(disturbed, no_luck)[0]
        surprise = _surprise_c(steps, rates)
        noise = measure_noise(steps, surprise, disturbed)
        before, disturbed = disturbed, find_disturbances(steps, surprise, noise, has_draws)
        if np.array_equal(before, disturbed):
            break
    rates, weights, terms = solve(disturbed, _luck(steps, rates, noise, disturbed))
    if not (rates.leak_per_min > 0 and rates.pull_c_per_min > 0):
        raise UnfitError(Reason.WRONG_WAY)

    fold = np.arange(len(steps.minutes)) * _FOLDS // len(steps.minutes)
    starts = np.searchsorted(fold, np.arange(_FOLDS))
    matrices = np.add.reduceat(weights[:, None] * regressors[None], starts, axis=2)
    vectors = np.add.reduceat(terms, starts, axis=1)
    matrix, vector = matrices.sum(axis=2), vectors.sum(axis=1)
    others = np.array([_solved(matrix - matrices[..., k], vector - vectors[:, k]) for k in range(_FOLDS)])

    inverse = np.linalg.inv(matrix)
    from_noise = inverse @ (weights * steps.minutes) @ weights.T @ inverse.T * noise.c_per_sqrt_min**2
    from_folds = np.cov(others.T, ddof=0) * (_FOLDS - 1)  # the jackknife, which also sees a wrong model
    return Dynamics(
        rates,
        noise,
        disturbed,
        error=max(_relative_error(rates, from_noise), _relative_error(rates, from_folds)),
        quality=_quality(steps, (others[fold].T * regressors).sum(axis=0), disturbed, fold),
    )


def balance_weights(steps: Steps) -> Floats:
    """The drive, were the device at its mean temperature: mild hours say little about the leak."""
    middle_c = steps.need_c + steps.change_c / 2
    return (steps.drive_c + middle_c - float(middle_c.mean())) * steps.whole


def _weights(steps: Steps, disturbed: Flags, has_draws: bool) -> Floats:
    balance = balance_weights(steps)
    return np.array(
        [balance * ~disturbed if has_draws else balance, _contrast(steps) * (steps.steady & ~disturbed)]
    )


def _contrast(steps: Steps) -> Floats:
    return np.asarray(steps.was_on - steps.was_on.mean())


def _luck(steps: Steps, rates: Rates, noise: Noise, disturbed: Flags) -> Floats:
    """What the contrast loses by leaving out the steps in which the thermostat switched."""
    at = np.flatnonzero(steps.switched & ~disturbed)
    way, minutes = np.where(steps.was_on[at], -1.0, 1.0), steps.minutes[at]
    advance_c = way * rates.slope_c_per_min(steps.drive_c[at], steps.was_on[at]) * minutes
    luck = np.zeros(len(steps.minutes))
    luck[at] = way * luck_c(advance_c, noise.c_per_sqrt_min * np.sqrt(minutes))
    return luck * _contrast(steps)


def _solved(matrix: Floats, vector: Floats) -> tuple[float, float]:
    """Zeros, which predict no change, where the data do not decide."""
    (a, b), (c, d) = matrix.tolist()
    determinant = a * d - b * c
    if abs(determinant) <= 1e-9 * (abs(a * d) + abs(b * c)):
        return 0.0, 0.0
    return float(d * vector[0] - b * vector[1]) / determinant, float(
        a * vector[1] - c * vector[0]
    ) / determinant


def _surprise_c(steps: Steps, rates: Rates) -> Floats:
    """Each step's residual. Across a switch it is only what no moment of switching could explain."""
    resting = rates.leak_per_min * steps.drive_c * steps.minutes
    pulled = rates.pull_c_per_min * steps.minutes
    unexplained = steps.change_c - resting
    expected = np.where(steps.steady, -pulled * steps.duty, unexplained.clip(-np.abs(pulled), 0))
    return (unexplained - expected) * steps.whole


def _relative_error(rates: Rates, covariance: Floats) -> float:
    gradients = np.array([[-1, 0], [-1, 1]]) / [rates.leak_per_min, rates.pull_c_per_min]  # of ln τ, ln gain
    return float(np.sqrt(max(np.diag(gradients @ covariance @ gradients.T).max(), 0)))


def _quality(steps: Steps, forecast_c: Floats, disturbed: Flags, fold: Indices) -> float:
    """R² against "no change", over whole runs: a fridge's single minutes are nearly all noise."""
    used = steps.steady & ~disturbed
    window = np.cumsum(steps.minutes) // _LONGEST_FORECAST_MIN
    stretch = (np.cumsum(~used) + fold + window.astype(np.int64))[used]
    seen, forecast = (np.bincount(stretch, values[used]) for values in (steps.change_c, forecast_c))
    return float(max(1 - ((seen - forecast) ** 2).sum() / (seen**2).sum(), 0)) if seen.any() else 0.0
