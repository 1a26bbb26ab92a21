"""The kernel for plays that hold a programme. They go a period at a time, since each nominates its own."""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32, float64, int32, int64
from numpy.typing import NDArray

from vbflex.engine.compiler import compiled, entry_point, inlined
from vbflex.engine.controller import advance, obey_thermostats, room_w
from vbflex.engine.holding import Hold, aim_w, level_w, store_wh
from vbflex.engine.kernel import (
    control,
    copy,
    draw_devices,
    draw_state,
    keep,
    limits_w,
    rank_all,
    restore,
    sweep,
    tile_at,
)
from vbflex.engine.lanes import WIDTH, every, load, total, where
from vbflex.engine.layout import (
    AMBIENT,
    INDOORS,
    PADDED,
    UNMANAGED,
    Conditions,
    Packed,
    Start,
    States,
    Tile,
    Work,
)
from vbflex.engine.models.interface import is_on
from vbflex.engine.priority import FIRST_GUESS, NOBODY
from vbflex.times import PERIOD_MIN


class Bench(NamedTuple):
    """One thread's arrays. The last four take a trial's own version of those in `Packed`."""

    work: Work
    rate: NDArray[float32]
    tau_min: NDArray[float32]
    gain_c: NDArray[float32]
    watts: NDArray[int32]


@compiled
def _sample(fleets: Packed, row: int) -> Packed:
    """One row of a `Packed` whose arrays are by [sample, ...]."""
    return Packed(
        fleets.tiles, fleets.rate[row], fleets.tau_min[row], fleets.gain_c[row], fleets.band_c[row],
        fleets.offset_c[row], fleets.noise_c[row], fleets.storage_min_per_c[row], fleets.watts[row],
        fleets.dwell[row], fleets.cut[row], fleets.hold_off[row], fleets.own[row],
        fleets.profile_row, fleets.profile_rows, fleets.few_watts, fleets.rounding_w, fleets.bounded,
    )  # fmt: skip


@compiled
def _sample_start(starts: Start, row: int) -> Start:
    return Start(
        starts.need_c, starts.is_on, starts.hidden, starts.rest[row], starts.relay[row], starts.parameter_error[row],
        starts.on_by_duty, starts.varies,
    )  # fmt: skip


@compiled
def _devices(
    fleets: Packed,
    starts: Start,
    conditions: Conditions,
    bench: Bench,
    trial: int,
    true: np.bool_,
    is_new: Any,
) -> Packed:
    """A trial's devices: as they `true`ly are, or as the fleet file has them. Unless the trial `is_new`, they
    are on the bench already."""
    row = trial % len(fleets.rate)
    nominal, drawn = _sample(fleets, row), starts.varies and true
    copy(nominal.watts, bench.watts, len(bench.watts))
    devices = Packed(
        nominal.tiles, bench.rate if drawn else nominal.rate, bench.tau_min if drawn else nominal.tau_min,
        bench.gain_c if drawn else nominal.gain_c, nominal.band_c, nominal.offset_c, nominal.noise_c,
        nominal.storage_min_per_c, bench.watts, nominal.dwell, nominal.cut, nominal.hold_off, nominal.own,
        nominal.profile_row, nominal.profile_rows, nominal.few_watts, nominal.rounding_w, nominal.bounded,
    )  # fmt: skip
    if drawn and is_new:
        draw_devices(nominal, devices, _sample_start(starts, row), conditions, trial, bench.work)
    return devices


@entry_point
def draw_states(
    fleets: Packed, starts: Start, conditions: Conditions, bench: Bench, trials: NDArray[int64], into: States
) -> None:
    for trial in trials:
        devices = _devices(fleets, starts, conditions, bench, trial, np.bool_(True), np.bool_(True))
        draw_state(devices, _sample_start(starts, trial % len(starts.rest)), conditions, trial, bench.work)
        keep(bench.work, into, trial)


@entry_point
def run_held(
    fleets: Packed,
    starts: Start,
    conditions: Conditions,
    bench: Bench,
    trials: NDArray[int64],
    rows: NDArray[int64],
    end_rows: NDArray[int64],
    asked_w: NDArray[int64],
    failed: NDArray[np.bool_],
    states: States,
    into: States,
    first: int,
    elapsed_min: int,
    hold: Hold,
) -> None:
    """Play the minutes from `first`, and mark those whose request is infeasible.

    `asked_w` is by [play, (programme, request), minute]. A request of `UNMANAGED` is none. One that lasts throughout is
    infeasible from the start if it is more energy than the bands can hold. The plays start from their `rows` of
    `states`, and end in their `end_rows` of `into`, unless those are −1.
    """
    work, minutes = bench.work, asked_w.shape[2]
    up_guess = down_guess = int(FIRST_GUESS)
    for k, trial in enumerate(trials):
        is_new = k == 0 or trial != trials[k - 1]
        devices = _devices(fleets, starts, conditions, bench, trial, np.bool_(True), is_new)
        restore(states, rows[k], work)
        programme_w, request_w = asked_w[k, 0], asked_w[k, 1]
        way, threshold, error_w_min, steps = 0, 0, 0, minutes + (end_rows[k] >= 0)
        for step in range(steps):
            span = (first + max(step - 1, 0), first + step)
            watts = sweep(
                devices, work, conditions, trial, span, (way, threshold), step < minutes, np.bool_(False)
            )
            if step == minutes:
                keep(work, into, end_rows[k])
                break
            left_min = PERIOD_MIN - (elapsed_min + step) % PERIOD_MIN
            error_w_min *= left_min < PERIOD_MIN
            called = request_w[step] != UNMANAGED
            if called:
                level = target = programme_w[step] + request_w[step]
            else:
                level = level_w(devices, work, programme_w[step], hold)
                target = aim_w(level, watts[0], error_w_min, left_min, hold.tolerance)
            lower_w, upper_w = limits_w(devices, watts, first + step > 0, target)
            failed[k, step] = called and (target < lower_w or target > upper_w)
            if step == 0 and called and devices.bounded and _is_block(request_w):
                room = room_w(devices, work, float32(np.sign(request_w[0])), minutes)
                failed[k, 0] |= abs(request_w[0]) > room
            error_w_min += min(max(target, lower_w), upper_w) - level
            way, threshold = 1, NOBODY
            if target != watts[0] and step + 1 < steps:
                rank_all(devices, work, conditions, trial, first + step)
                way, threshold = control(
                    devices, work, target, watts, down_guess if target > watts[0] else up_guess
                )
                up_guess, down_guess = (up_guess, threshold) if way > 0 else (threshold, down_guess)


@entry_point
def look_ahead(
    fleets: Packed,
    starts: Start,
    conditions: Conditions,
    bench: Bench,
    trials: NDArray[int64],
    rows: NDArray[int64],
    lacking_wh: NDArray[float64],
    outdoors_w: NDArray[float64],
    states: States,
    first: int,
    share: float,
    lean: float,
) -> None:
    """By play: what the indoor devices lack, and by minute what the others would consume if left alone.

    Of those others, only a `share` of each tile is simulated.
    """
    work = bench.work
    for k, trial in enumerate(trials):
        devices = _devices(fleets, starts, conditions, bench, trial, np.bool_(False), np.bool_(True))
        restore(states, rows[k], work)
        for number in range(len(devices.tiles)):
            if devices.tiles[number, AMBIENT] == INDOORS:
                lacking_wh[k] += store_wh(devices, work, number, lean)[0]
                continue
            whole = tile_at(devices, conditions, trial, number, first)
            end = whole.first + PADDED * int(np.ceil((whole.end - whole.first) * share / PADDED))
            scale = _rated_w(devices.watts, whole.first, whole.end) / _rated_w(
                devices.watts, whole.first, end
            )
            for step in range(outdoors_w.shape[1]):
                tile = _shortened(tile_at(devices, conditions, trial, number, first + step), end)
                obey_thermostats(devices, work, tile, np.bool_(False))
                outdoors_w[k, step] += scale * _running_w(devices, work, tile)
                advance(devices, work, tile)


@compiled
def _is_block(request_w: NDArray[int64]) -> bool:
    changes = 0
    for step in range(1, len(request_w)):
        changes += request_w[step] != request_w[0]
    return changes == 0


@inlined
def _shortened(tile: Tile, end: int) -> Tile:
    return Tile(
        tile.first, end, tile.model, tile.own, tile.hidden, tile.has_relays, tile.stream, tile.minute, tile.sign,
        tile.drive_c, tile.sun_w_m2, tile.hour, tile.mains_c,
    )  # fmt: skip


@compiled
def _rated_w(watts: NDArray[int32], first: int, end: int) -> int:
    rated = every(int32(0))
    for i in range(first, end, WIDTH):
        rated += load(watts, i)
    return int(total(rated))


@inlined
def _running_w(devices: Packed, work: Work, tile: Tile) -> int:
    running = every(int32(0))
    for i in range(tile.first, tile.end, WIDTH):
        running += where(is_on(load(work.status, i)), load(devices.watts, i), 0)
    return int(total(running))
