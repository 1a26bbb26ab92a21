"""Stratified samples of a large fleet, a fresh one for each trial.

A sample is scaled up to the fleet. Its devices' luck averages out less than the fleet's does, so it errs on the
safe side.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from vbflex.engine.devices import Devices, Floats, Indices
from vbflex.engine.layout import HAS_RELAYS, HIDDEN, OWN, Packed, Start, aligned
from vbflex.engine.packing import Layout, groups_of

_POOL = 40_000  # samples of a larger fleet are drawn from so many of its devices
_BY_SLOT = ("rate", "tau_min", "gain_c", "band_c", "offset_c", "noise_c", "storage_min_per_c", "watts", "dwell", "cut",
            "hold_off")  # fmt: skip


class Samples(NamedTuple):
    """Each array that the kernel has by slot is here by [sample, slot]. Trials take the samples in turn."""

    fleets: Packed
    starts: Start
    rated_kw: Floats


def pool_of(devices: Devices, rng: np.random.Generator) -> Devices:
    """In random order within each group, so that the head of a tile is a fair sample of it."""
    return devices.take(_draw(groups_of(devices), _POOL, 1, rng)[0])


def samples_of(
    layout: Layout, packed: Packed, start: Start, trials: int, size: int, rng: np.random.Generator
) -> Samples:
    """A fleet that is not much larger than a sample is its own."""
    pool = layout.devices
    if len(pool) <= size * 4 // 3:
        fleets = packed._replace(**{name: getattr(packed, name)[None] for name in (*_BY_SLOT, "own")})
        starts = start._replace(
            **{name: getattr(start, name)[None] for name in ("rest", "relay", "parameter_error")}
        )
        return Samples(fleets, starts, pool.rated_power_kw.sum(keepdims=True))
    chosen = _draw(groups_of(pool), size, trials, rng)
    small = Layout.of(pool.take(chosen[0]))
    small = replace(small, tiles=layout.tiles_like(small.tiles))
    source, versions = layout.slot[chosen], np.arange(trials)[:, None] % len(start.need_c)
    places = np.full((trials, small.slots), layout.slots)  # one past the last is the padding
    places[:, small.slot] = source

    def by_slot(values: np.ndarray, padding: float = 0) -> Any:
        padded = np.insert(np.atleast_2d(values), layout.slots, padding, axis=1)
        out = aligned(places.size, values.dtype.type, np.empty).reshape(places.shape)
        return padded.take(
            places if len(padded) == 1 else places + versions * padded.shape[1], out=out, mode="clip"
        )

    fleets = packed._replace(
        tiles=small.tiles,
        own=small.blocks_from(layout, OWN, packed.own[None], source),
        **{name: by_slot(getattr(packed, name), name in ("gain_c", "band_c")) for name in _BY_SLOT},
    )
    starts = start._replace(
        hidden=small.blocks_from(layout, HIDDEN, start.hidden, source),
        relay=by_slot(start.relay) if small.tiles[:, HAS_RELAYS].any() else np.empty((trials, 0), np.uint8),
        **{name: by_slot(getattr(start, name)) for name in ("need_c", "is_on", "rest", "parameter_error")},
    )
    return Samples(fleets, starts, pool.rated_power_kw[chosen].sum(axis=1))


def _draw(groups: Indices, size: int, samples: int, rng: np.random.Generator) -> Indices:
    """By [sample, place], the same share of each group, and at least one."""
    share, parts = min(size / max(len(groups), 1), 1.0), [np.empty((samples, 0), np.int64)]
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        count = max(1, round(share * len(members)))
        parts.append(np.array([rng.choice(members, count, replace=False) for _ in range(samples)]))
    return np.concatenate(parts, axis=1)
