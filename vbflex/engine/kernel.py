"""The kernel: whole trials, each run serially, under a per-minute target for the fleet's consumption."""

import numpy as np
from numpy import float32, float64, int32, int64, uint8, uint64
from numpy.typing import NDArray

from vbflex.engine import noise
from vbflex.engine.compiler import compiled, entry_point, inlined
from vbflex.engine.controller import advance, obey_thermostats, rank, room_w, switch, tally
from vbflex.engine.lanes import WIDTH, Lanes, converted, counting, every, greater, lesser, load, store, where
from vbflex.engine.layout import (
    AMBIENT,
    END,
    FIRST,
    HAS_RELAYS,
    HIDDEN,
    MODEL,
    OWN,
    SIGN,
    UNMANAGED,
    Checkpoints,
    Conditions,
    Packed,
    Start,
    States,
    Tile,
    Work,
)
from vbflex.engine.priority import FIRST_GUESS, NOBODY, choose

_SMALLEST_FACTOR = float32(0.2)


@compiled
def draw_devices(
    nominal: Packed, drawn: Packed, start: Start, conditions: Conditions, trial: int, work: Work
) -> None:
    """This trial's true parameters, and which devices do not answer."""
    stream, silent_share = conditions.stream[trial], conditions.silent_share[trial]
    silent_key = noise.step_key(stream, noise.STEP_SILENT, 0)
    for tile in range(len(nominal.tiles)):
        first, count = nominal.tiles[tile, FIRST], nominal.tiles[tile, END] - nominal.tiles[tile, FIRST]
        for which in range(2):
            noise.fill_normals(
                work.scratch, stream, noise.STEP_GAIN if which else noise.STEP_TIME_CONSTANT, first, count
            )
            shared = float32(1) + conditions.shared_error[trial, which]
            for i in range(first, first + count, WIDTH):
                error = load(start.parameter_error, i) * load(work.scratch, i - first)
                factor = greater(shared + error, _SMALLEST_FACTOR)
                if which:  # so that mean consumption stays as it is
                    store(drawn.gain_c, i, load(nominal.gain_c, i) / factor)
                else:
                    answers = _uniform(silent_key, i) >= silent_share
                    store(drawn.rate, i, lesser(load(nominal.rate, i) / factor, 1))
                    store(drawn.tau_min, i, where(answers, load(nominal.tau_min, i) * factor, 0))


@inlined
def _uniform(key: uint64, i: int) -> Lanes:
    return noise.uniform(noise.random_word(key, counting(i)))


@compiled
def draw_state(devices: Packed, start: Start, conditions: Conditions, trial: int, work: Work) -> None:
    """The snapshot's state, with what it does not know drawn for this trial."""
    stream, version = conditions.stream[trial], trial % len(start.need_c)
    need_key, on_key = (
        noise.step_key(stream, noise.STEP_TEMPERATURE, 0),
        noise.step_key(stream, noise.STEP_IS_ON, 0),
    )
    measured_need_c, measured_on = start.need_c[version], start.is_on[version]
    for number in range(len(devices.tiles)):
        tile = tile_at(devices, conditions, trial, number, 0)
        for i in range(tile.first, tile.end, WIDTH):
            need, is_on = load(measured_need_c, i), load(measured_on, i)
            anywhere = load(devices.band_c, i) * (2 * _uniform(need_key, i) - 1)
            duty = (tile.drive_c - load(devices.offset_c, i)) / load(devices.gain_c, i)
            chance = where(is_on != is_on, duty if start.on_by_duty else every(float32(0.5)), is_on)
            store(work.need_c, i, where(need != need, anywhere, need))
            store(work.status, i, 2 * load(start.rest, i) | converted(_uniform(on_key, i) < chance, uint8))
    copy(start.hidden[version], work.hidden, len(work.hidden))
    for i in range(0, len(work.relay), WIDTH):
        store(work.relay, i, load(start.relay, i) | (load(work.status, i) & 1))


@inlined
def _value(values: NDArray[float32], ambient: int, minute: int) -> float32:
    """From [ambient, minute], where an axis of length one serves for all."""
    return float32(values[min(ambient, values.shape[0] - 1), min(minute, values.shape[1] - 1)])


@inlined
def tile_at(devices: Packed, conditions: Conditions, trial: int, number: int, minute: int) -> Tile:
    row, air_c, sun_w_m2 = devices.tiles[number], conditions.air_c, conditions.sun_w_m2
    ambient, sign = row[AMBIENT], float32(row[SIGN])
    return Tile(
        row[FIRST],
        row[END],
        row[MODEL],
        row[OWN],
        row[HIDDEN],
        row[HAS_RELAYS] != 0,
        conditions.stream[trial],
        minute,
        sign,
        float32(sign * _value(air_c[min(trial, len(air_c) - 1)], ambient, minute)),
        _value(sun_w_m2[min(trial, len(sun_w_m2) - 1)], ambient, minute),
        _value(conditions.hour, ambient, minute),
        _value(conditions.mains_c, ambient, minute),
    )


@compiled
def sweep(
    devices: Packed,
    work: Work,
    conditions: Conditions,
    trial: int,
    minutes: tuple[int, int],
    cut: tuple[int, int],
    then_tally: bool,
    and_rank: bool | np.bool_,
) -> tuple[int, int, int]:
    """Let `minutes` pass, and prepare the next for the controller: a tile at a time, while it is in cache.

    If `cut` (way, threshold) has a way, the first minute has been prepared so, and is managed by that cut.
    """
    on_w = stoppable_w = startable_w = 0
    for number in range(len(devices.tiles)):
        for minute in range(minutes[0], minutes[1] + then_tally):
            tile, is_next = tile_at(devices, conditions, trial, number, minute), minute == minutes[1]
            if is_next or not (cut[0] and minute == minutes[0]):
                obey_thermostats(devices, work, tile, is_next)
            elif cut[1] != NOBODY:
                switch(devices, work, tile, int32(cut[0]), int32(cut[1]))
            if not is_next:
                advance(devices, work, tile)
                continue
            found = tally(devices, work, tile)
            on_w, stoppable_w, startable_w = on_w + found[0], stoppable_w + found[1], startable_w + found[2]
            if and_rank:
                rank(devices, work, tile)
    return on_w, stoppable_w, startable_w


@compiled
def rank_all(devices: Packed, work: Work, conditions: Conditions, trial: int, minute: int) -> None:
    """For a `sweep` that left the ranking until the controller was known to need it."""
    for number in range(len(devices.tiles)):
        rank(devices, work, tile_at(devices, conditions, trial, number, minute))


@inlined
def control(
    devices: Packed, work: Work, target_w: int, watts: tuple[int, int, int], guess: int
) -> tuple[int, int]:
    """The cut (way, threshold) that brings consumption nearest to the target."""
    on_w, stoppable_w, startable_w = watts
    way = 1 if target_w > on_w else -1
    return way, choose(
        devices, work, int32(way), abs(target_w - on_w), startable_w if way > 0 else stoppable_w, guess
    )


@inlined
def limits_w(devices: Packed, watts: tuple[int, int, int], was_managed: bool, target: int) -> tuple[int, int]:
    """The least and the most that the fleet could consume.

    A fleet that the controller has started from rest may have every device in its dwell, a few watts from the
    target. It is holding that target.
    """
    on_w, stoppable_w, startable_w = watts
    if was_managed and on_w and abs(target - on_w) <= devices.rounding_w:
        return min(on_w - stoppable_w, target), max(on_w + startable_w, target)
    return on_w - stoppable_w, on_w + startable_w


@compiled
def _run(
    devices: Packed,
    work: Work,
    conditions: Conditions,
    trial: int,
    target_w: NDArray[int64],
    minutes: tuple[int, int],
    extra: tuple[int, int, int],
    shares: NDArray[float32],
    failed: NDArray[np.bool_],
    finish: bool,
) -> None:
    """Simulate `minutes`, with (first, end, watts) of `extra`, times its `shares`, added to the target.

    Infeasible minutes are marked in `failed`, which starts at the extra's first minute. The fleet then does what it
    can, as in a delivery, unless it was the whole extra power that failed. That power is infeasible from the start if
    it is more energy than the bands can hold.
    Unless asked to `finish`, it stops as soon as the last managed minute has been judged.
    """
    minute, stop = minutes
    first, end, extra_w = extra
    while not finish and stop > minute and target_w[stop - 1] == UNMANAGED:
        stop -= 1
    cut, upcoming = (0, FIRST_GUESS), minute
    while minute < stop:
        while upcoming < stop and target_w[upcoming] == UNMANAGED:
            upcoming += 1
        watts = sweep(
            devices,
            work,
            conditions,
            trial,
            (minute, upcoming),
            cut,
            upcoming < stop,
            upcoming + 1 < stop or finish,
        )
        minute, upcoming = upcoming, upcoming + 1
        if minute < stop:
            share = float64(shares[minute - first]) if first <= minute < end else 0.0
            target = target_w[minute] + int(share * extra_w)
            lower_w, upper_w = limits_w(
                devices, watts, minute > 0 and target_w[minute - 1] != UNMANAGED, target
            )
            feasible = lower_w <= target <= upper_w
            if feasible and minute == first and share == 1 == shares[-1] and extra_w and devices.bounded:
                feasible = abs(extra_w) <= room_w(devices, work, float32(np.sign(extra_w)), end - first)
            if not feasible and minute >= first:
                failed[minute - first] = True
                if share == 1:
                    return
            if upcoming == stop and not finish:
                return
            cut = control(devices, work, target, watts, cut[1])


@compiled
def copy(source: np.ndarray, destination: np.ndarray, count: int) -> None:
    for i in range(uint64(count)):
        destination[i] = source[i]


@compiled
def restore(states: States, row: int, work: Work) -> None:
    copy(states.need_c[row], work.need_c, len(work.need_c))
    copy(states.status[row], work.status, len(work.status))
    copy(states.relay[row], work.relay, len(work.relay))
    copy(states.hidden[row], work.hidden, len(work.hidden))


@compiled
def keep(work: Work, states: States, row: int) -> None:
    copy(work.need_c, states.need_c[row], len(work.need_c))
    copy(work.status, states.status[row], len(work.status))
    copy(work.relay, states.relay[row], len(work.relay))
    copy(work.hidden, states.hidden[row], len(work.hidden))


@compiled
def _resumable(saved: Checkpoints, row: int, target_w: NDArray[int64], latest: int) -> bool:
    if row < 0 or not 0 < saved.minute[row] <= latest:
        return False
    differences = 0
    for minute in range(saved.minute[row]):
        differences += saved.target_w[row, minute] != target_w[minute]
    return differences == 0


@entry_point
def run_trials(
    nominal: Packed,
    devices: Packed,
    start: Start,
    conditions: Conditions,
    work: Work,
    saved: Checkpoints,
    targets_w: NDArray[int64],
    extra: tuple[int, int, int],
    shares: NDArray[float32],
    save: bool,
    plays: NDArray[int64],
    failed: NDArray[np.bool_],
) -> None:
    """Mark each play's infeasible minutes in its row of `failed`. See `_run`.

    With `save`, plays run only to the extra's first minute and are kept there. A play resumes from its
    checkpoint whenever that lies on its way.
    """
    for k, play in enumerate(plays):
        trial, target_w = play % len(conditions.stream), targets_w[play % len(targets_w)]
        row, minute = saved.row[play % len(saved.row)], 0
        if start.varies:
            draw_devices(nominal, devices, start, conditions, trial, work)
        if _resumable(saved, row, target_w, extra[0]):
            minute = saved.minute[row]
            restore(saved.states, row, work)
        else:
            draw_state(devices, start, conditions, trial, work)
        stop = extra[0] if save else len(target_w)
        share = shares[play % len(shares)]
        _run(devices, work, conditions, trial, target_w, (minute, stop), extra, share, failed[k], save)
        if save:
            saved.minute[row] = stop
            keep(work, saved.states, row)
            copy(target_w, saved.target_w[row], stop)
