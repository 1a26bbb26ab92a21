"""How wrong a fitted fleet's model was on days that the fit had not seen, and that error drawn for each trial."""

from dataclasses import dataclass

import numpy as np

from vbflex.engine.devices import Floats

# A fitted file has a list in each, in % of the device's rated power: `ERROR_SHAPE`, row after row.
ERROR_COLUMNS = ("fit_baseline_error", "fit_lower_error", "fit_upper_error")
LEADS_MIN = (30, 90, 360)
BLOCKS = 6  # of four hours, from local midnight
# A row for each lead, with telemetry up to the snapshot. Then two for the first lead: with a reading every
# quarter of an hour, and with the snapshot alone.
ERROR_SHAPE = (len(LEADS_MIN) + 2, BLOCKS)
CLOSELY_WATCHED_MIN, WATCHED_MIN = 5, 15

_DEGREES_OF_FREEDOM = 12  # a fortnight of telemetry has not shown the worst day
_MEMORY_MIN = 240
_KNOT_MIN = 60


@dataclass(frozen=True, eq=False)
class ModelError:
    """Standard deviations by [`ERROR_COLUMNS`, lead, block], as shares of the fleet's rated power."""

    shares: Floats

    def spread(self, hour: np.ndarray) -> Floats:
        """[`ERROR_COLUMNS`, minute], for consecutive minutes from the snapshot at these times of day."""
        between = np.interp(np.arange(len(hour)), LEADS_MIN, np.arange(len(LEADS_MIN)))
        lead = np.maximum(0, 1 - np.abs(between - np.arange(len(LEADS_MIN))[:, None]))
        away = (hour * BLOCKS / 24 - 0.5 - np.arange(BLOCKS)[:, None] + BLOCKS / 2) % BLOCKS - BLOCKS / 2
        return np.asarray(
            np.sqrt(np.einsum("qlb,lm,bm->qm", self.shares**2, lead, np.maximum(0, 1 - np.abs(away))))
        )

    def draw(self, hour: np.ndarray, trials: int, seed: tuple[int, ...]) -> Floats:
        """[trial, minute]: how much more the real fleet needs than its model, as a share of its rated power.

        A fleet that needs more meets its lower limit early, and one that needs less its upper limit.
        """
        rng, knots = np.random.default_rng(seed), len(hour) // _KNOT_MIN + 2
        tail = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, trials))
        paths, kept = rng.standard_normal((knots, trials)), np.exp(-_KNOT_MIN / _MEMORY_MIN)
        for knot in range(1, knots):
            paths[knot] = kept * paths[knot - 1] + np.sqrt(1 - kept**2) * paths[knot]
        before, share = np.divmod(np.arange(len(hour)) / _KNOT_MIN, 1)
        paths = paths.T * tail[:, None]
        surprise = paths[:, before.astype(int)] * (1 - share) + paths[:, before.astype(int) + 1] * share
        _, lower, upper = self.spread(hour)
        return np.asarray(surprise * np.where(surprise > 0, lower, upper))


def by_lead(percent: np.ndarray, watched_every_min: float) -> Floats:
    """From lists of `ERROR_SHAPE` to shares by [list, lead, block], for devices that were watched so closely."""
    rows = percent.reshape(-1, *ERROR_SHAPE).astype(np.float64) / 100
    leads = len(LEADS_MIN)
    if watched_every_min <= CLOSELY_WATCHED_MIN:
        return rows[:, :leads]
    return np.maximum(rows[:, :leads], rows[:, [leads if watched_every_min <= WATCHED_MIN else leads + 1]])
