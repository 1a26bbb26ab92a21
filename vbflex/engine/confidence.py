"""What a count of successful trials proves, under a uniform prior on the probability of supply."""

import math

from vbflex.engine.assumptions import Assumptions
from vbflex.errors import InputError


def required_trials(risk: float, confidence: float) -> int:
    """The fewest trials whose unbroken success shows a failure probability under `risk`.

    This is the paper's theorem 1, with epsilon = risk and delta = 1 − confidence.

    >>> required_trials(0.02, 0.995)
    262
    """
    return max(1, math.ceil(math.log1p(-confidence) / math.log1p(-risk) - 1))


def allowed_failures(trials: int, risk: float, confidence: float) -> int:
    """How many of `trials` may fail while the posterior still shows as much; −1 if they are too few.

    After k failures, P(p < 1 − risk) equals P(Binomial(trials + 1, risk) ≤ k).

    >>> allowed_failures(1000, 0.02, 0.995)
    9
    """
    n, doubt = trials + 1, 0.0
    for k in range(trials):
        ways = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
        doubt += math.exp(ways + k * math.log(risk) + (n - k) * math.log1p(-risk))
        if doubt > 1 - confidence:
            return k - 1
    return trials - 1


def trials_and_failures(assumptions: Assumptions) -> tuple[int, int]:
    """How many trials to run, and how many of them may fail."""
    fewest = required_trials(assumptions.risk, assumptions.confidence)
    trials = assumptions.trials or fewest
    if trials < fewest:
        raise InputError(
            f"{trials} trials cannot show a risk of {assumptions.risk:g} with confidence "
            f"{assumptions.confidence:g}. Use at least {fewest}."
        )
    return trials, max(0, allowed_failures(trials, assumptions.risk, assumptions.confidence))


def supply_interval(successes: int, trials: int, confidence: float) -> tuple[float, float]:
    """Bounds on the probability of supply: symmetric about successes/trials, and cut at 0 and 1.

    >>> [round(bound, 4) for bound in supply_interval(201, 262, 0.995)]
    [0.693, 0.8414]
    """
    from scipy.optimize import brentq
    from scipy.special import betainc

    def bounds(reach: float) -> tuple[float, float]:
        return max(0.0, successes / trials - reach), min(1.0, successes / trials + reach)

    def surplus(reach: float) -> float:
        low, high = betainc(successes + 1, trials - successes + 1, bounds(reach))
        return float(high - low - confidence)

    return bounds(brentq(surplus, 0, 1))
