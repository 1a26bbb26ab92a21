"""Calls as they have come in the past."""

from datetime import datetime, timedelta

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.markets.reserve_use import ReserveUse

HOUR = timedelta(hours=1)
FEWEST_DAYS = 28

_RUN_MIN = 3
_RUNS = 60 // _RUN_MIN


def drawn_blocks(
    history: ReserveUse, first: datetime, hours: int, trials: int, seed: tuple[int, ...]
) -> Floats | None:
    """By [trial, hour, (up, down)]: for each trial, one unbroken stretch that began at the same time of day.

    None if the history has too few such stretches.
    """
    gaps = np.concatenate([[0], np.cumsum(np.isnan(history.shares).any(axis=1))])
    starts = np.arange((first - history.first) // HOUR % 24, len(history.shares) - hours + 1, 24)
    starts = starts[gaps[starts + hours] == gaps[starts]]
    if len(starts) < FEWEST_DAYS:
        return None
    chosen = starts[(np.random.default_rng(seed).random(trials) * len(starts)).astype(np.int64)]
    return np.asarray(history.shares[chosen[:, None] + np.arange(hours)])


def minute_signal(used: Floats, rng: np.random.Generator) -> Floats:
    """From an hour's shares by [row, (up, down)] to a signal by [row, minute], from −1 for all up to 1 for all down.

    The calls are at full power, in runs of three minutes in random order. One run a direction makes up the remainder.

    >>> signal = minute_signal(np.array([[0.12, 0.3]]), np.random.default_rng(0))
    >>> float(signal.clip(max=0).mean().round(9)), float(signal.clip(min=0).mean())
    (-0.12, 0.3)
    """
    runs = _RUNS * used / np.maximum(used.sum(axis=1, keepdims=True), 1)
    place = rng.random((len(used), _RUNS)).argsort(axis=1)
    up, down = (runs[:, :1] - place).clip(0, 1), (runs[:, 1:] - (_RUNS - 1 - place)).clip(0, 1)
    return np.asarray((down - up).repeat(_RUN_MIN, axis=1))
