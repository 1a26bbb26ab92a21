"""Finds, for each device, simulated ones that look the same from the outside."""

import numpy as np

from vbflex.engine.devices import Flags, Floats, Indices

_NEAREST, _NEAREST_BY_CHANCE = 12, 300
_GRAIN = 0.25  # clues that differ by less are the same, which saves most of the search in a large fleet


def lookalikes(
    clues: Floats, library: Floats, fair: Flags, versions: int, rng: np.random.Generator
) -> Indices:
    """[version, device]: rows of `library` near each row of `clues`. A clue that is NaN is left out.

    The library may favour rare values of the first clue. Its `fair` rows do not, and serve where that is unknown.
    """
    from scipy.spatial import KDTree  # slow to import

    chosen, known = np.empty((versions, len(clues)), np.int64), ~np.isnan(clues)
    pattern = known @ (1 << np.arange(clues.shape[1]))
    for code in np.unique(pattern):
        alike = np.flatnonzero(pattern == code)
        used = known[alike[0]]
        grains = np.round(clues[alike][:, used] / _GRAIN).astype(np.int64)
        digest = grains @ (1_000_003 ** np.arange(grains.shape[1], dtype=np.int64))
        _, first, twin = np.unique(digest, return_index=True, return_inverse=True)
        # Devices that show nothing of their own must not all copy the same few.
        least = _NEAREST if used[0] else _NEAREST_BY_CHANCE
        rows = np.arange(len(library)) if used[0] else np.flatnonzero(fair)
        count = min(max(least, _NEAREST * int(np.ceil(np.sqrt(len(alike) / len(first))))), len(rows))
        tree = KDTree(library[rows][:, used].round(3), balanced_tree=False)
        nearest = rows[tree.query(grains[first] * _GRAIN, count, eps=0.5)[1]]
        chosen[:, alike] = nearest[twin, rng.integers(0, count, (versions, len(alike)))]
    return chosen
