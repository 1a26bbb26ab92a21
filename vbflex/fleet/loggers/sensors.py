"""What thermometers and meters add to the truth: a probe's mark, a range that ends, and a standby load."""

import numpy as np

from vbflex.engine.devices import Flags, Floats

POWER_ON_C = 85.0  # a DS18B20 gives this until it has made a measurement

_PILE, _LEAST_PILE_SHARE, _LEVELS_COMPARED = 2.0, 0.05, 4
_FEWEST_LEVELS = 3
_NEGLIGIBLE_STANDBY = 0.099  # of the running power; the fit takes any less for rest
_LEAST_AT_REST, _MOST_BETWEEN = 0.1, 0.35


def power_on_marks(temperature_c: Floats) -> Flags:
    """The readings of exactly 85 °C from a device that is otherwise never near that."""
    marks = temperature_c == POWER_ON_C
    return np.asarray(marks & ~(~marks & (np.abs(temperature_c - POWER_ON_C) < 3)).any())


def saturates(temperature_c: Floats, running: Flags) -> bool:
    """Whether the readings pile up at their highest or lowest value, both at rest and while the device runs."""
    read = ~np.isnan(temperature_c)
    levels, level = np.unique(temperature_c[read], return_inverse=True)
    if len(levels) < _FEWEST_LEVELS:
        return False
    counts = np.array(
        [np.bincount(level[rows], minlength=len(levels)) for rows in (running[read], ~running[read])]
    )
    return any(
        (ends[:, 0] > _PILE * ends[:, 1 : 1 + _LEVELS_COMPARED].max(axis=1).clip(min=3)).all()
        and (ends[:, 0] > _LEAST_PILE_SHARE * ends.sum(axis=1)).all()
        for ends in (counts, counts[:, ::-1])
    )


def without_standby(
    power_kw: Floats, is_on: Floats, rated_kw: float, most_share: float
) -> tuple[Floats, float]:
    """The power less a steady load that never stops, and that load. It is at most `most_share` of the whole."""
    known = power_kw[~np.isnan(power_kw)]
    if not len(known):
        return power_kw, 0.0
    low, high = np.quantile(known, [0.05, 0.99])
    ceiling = low + min(low, (high - low) / 5)
    resting = known[known <= ceiling]
    between = np.mean((known > ceiling) & (known < 0.7 * high))
    standby_kw = float(np.median(resting))
    if (
        not _NEGLIGIBLE_STANDBY * min(high, rated_kw) < np.quantile(resting, 0.9)
        or standby_kw > most_share * high
        or len(resting) < _LEAST_AT_REST * len(known)
        or between > _MOST_BETWEEN
        or (is_on[power_kw <= ceiling] == 1).sum() > len(resting) / 2  # an inverter at its least power
    ):
        return power_kw, 0.0
    return np.where(power_kw <= ceiling, 0, power_kw - standby_kw), standby_kw
