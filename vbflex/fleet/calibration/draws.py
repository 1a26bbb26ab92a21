"""How much hot water is drawn, and when. One household's fortnight is mostly luck, so each borrows from the fleet."""

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.engine.surroundings import HOURS
from vbflex.fleet.calibration.tank_traits import Traits

_LEAST_SHARE = 0.01  # of the mean hour


def next_profile(profile: Floats, seen: Traits, simulated: Traits) -> Floats:
    """A profile of draws that brings the simulated runs nearer to those seen, hour by hour.

    Only the waves of the difference that stand out from chance are followed. The weekend follows the working
    day, and then its own difference in the same way.
    """
    hours = seen.hours.sum(axis=0)
    seen_kw, simulated_kw = (
        t.started_kwh.sum(axis=0) / t.hours.sum(axis=0).clip(min=1e-9) for t in (seen, simulated)
    )
    missing_kwh = ((seen_kw - simulated_kw) * hours).reshape(2, HOURS)
    squares, hours = seen.started_squares.sum(axis=0).reshape(2, HOURS), hours.reshape(2, HOURS)

    def clear_part_kw(kwh: Floats, variance: Floats, over_h: Floats) -> Floats:
        over_h = over_h.clip(min=max(over_h.mean() / 2, 1))
        return _denoised(kwh / over_h, float((variance / over_h**2).sum()))

    both_kw = clear_part_kw(missing_kwh.sum(axis=0), squares.sum(axis=0), hours.sum(axis=0))
    own_kw = [
        clear_part_kw(kwh - both_kw * h, v, h) for kwh, v, h in zip(missing_kwh, squares, hours, strict=True)
    ]
    step = np.concatenate([both_kw + kw for kw in own_kw]) / max(simulated_kw.mean(), 1e-9)
    return np.asarray((profile / profile.mean() + step).clip(min=_LEAST_SHARE))


def _denoised(values: Floats, noise: float) -> Floats:
    """Each harmonic less the share of it that noise would explain. `noise` is the variance of a harmonic."""
    waves = np.fft.rfft(values)
    return np.fft.irfft(
        waves * (1 - 1.5 * noise / (np.abs(waves) ** 2).clip(min=1e-18)).clip(min=0), len(values)
    )


def shrunk(own: Floats, variance: Floats, usual: Floats) -> tuple[Floats, Floats]:
    """Each tank's figure drawn towards what is usual for it, and the weight that its own figure kept."""
    between = max(float(np.mean((own / usual - 1) ** 2 - variance / usual**2)), 0.01)
    weight = between / (between + variance / usual**2) if len(own) >= 10 else np.ones(len(own))
    drawn = usual + weight * (own - usual)
    return drawn * own.sum() / max(drawn.sum(), 1e-9), weight
