"""Finds, for each device, simulated ones that look the same from the outside."""

import numpy as np

from vbflex.engine.devices import Floats, Indices

_NEAREST = 12
_GRAIN = 0.25  # clues that differ by less are the same, which saves most of the search in a large fleet


def lookalikes(clues: Floats, library: Floats, versions: int, rng: np.random.Generator) -> Indices:
    """[version, device]: rows of `library` near each row of `clues`. A clue that is NaN is left out."""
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
        count = min(_NEAREST * int(np.ceil(np.sqrt(len(alike) / len(first)))), len(library))
        tree = KDTree(library[:, used].round(3), balanced_tree=False)
        nearest = tree.query(grains[first] * _GRAIN, count, eps=0.5)[1]
        chosen[:, alike] = nearest[twin, rng.integers(0, count, (versions, len(alike)))]
    return chosen
