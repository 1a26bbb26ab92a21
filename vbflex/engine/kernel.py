"""The kernel: whole trials, each run serially, under a per-minute target for the fleet's consumption."""

import numpy as np
from numpy import float32, float64, int32, int64, uint8, uint64
from numpy.typing import NDArray

from vbflex.engine import noise
from vbflex.engine.compiler import compiled, entry_point
from vbflex.engine.controller import advance, obey_thermostats, room_w, survey, switch
from vbflex.engine.holding import Programme, aim_w, level_w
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
    Recording,
    Start,
    Tile,
    Work,
)
from vbflex.engine.priority import FIRST_GUESS, choose
from vbflex.times import PERIOD_MIN

TRACE_COLUMNS = ("uncontrolled_w", "lower_w", "upper_w", "switches", "excursion_c", "cold_water_l")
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
            for j in range(count):
                i = uint64(first + j)
                factor = max(shared + start.parameter_error[i] * work.scratch[j], _SMALLEST_FACTOR)
                if which:
                    drawn.gain_c[i] = nominal.gain_c[i] / factor  # so that mean consumption stays as it is
                else:
                    answers = noise.uniform(silent_key, i) >= silent_share
                    drawn.rate[i] = min(nominal.rate[i] / factor, float32(1))
                    drawn.tau_min[i] = nominal.tau_min[i] * factor if answers else float32(0)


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
        for i in range(uint64(tile.first), uint64(tile.end)):
            need, is_on = measured_need_c[i], measured_on[i]
            anywhere = devices.band_c[i] * (float32(2) * noise.uniform(need_key, i) - float32(1))
            duty = (tile.drive_c - devices.offset_c[i]) / devices.gain_c[i]
            chance = (duty if start.on_by_duty else float32(0.5)) if np.isnan(is_on) else is_on
            work.need_c[i] = anywhere if np.isnan(need) else need
            work.status[i] = uint8(2 * start.rest[i]) | uint8(noise.uniform(on_key, i) < chance)
    copy(start.hidden[version], work.hidden, len(work.hidden))
    for i in range(uint64(len(work.relay))):
        work.relay[i] = start.relay[i] | (work.status[i] & uint8(1))


@compiled
def _value(values: NDArray[float32], ambient: int, minute: int) -> float32:
    """From [ambient, minute], where an axis of length one serves for all."""
    return float32(values[min(ambient, values.shape[0] - 1), min(minute, values.shape[1] - 1)])


@compiled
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
    then_survey: bool,
) -> tuple[int, int, int]:
    """Let `minutes` pass, then survey: a tile at a time, while it is in cache.

    If `cut` (way, threshold) has a way, the first minute has been surveyed, and is managed by that cut.
    """
    on_w = stoppable_w = startable_w = 0
    for number in range(len(devices.tiles)):
        for minute in range(minutes[0], minutes[1]):
            tile = tile_at(devices, conditions, trial, number, minute)
            if cut[0] and minute == minutes[0]:
                switch(devices, work, tile, int32(cut[0]), int32(cut[1]))
            else:
                obey_thermostats(devices, work, tile, np.bool_(False))  # a literal would be compiled apart
            advance(devices, work, tile)
        if then_survey:
            tile = tile_at(devices, conditions, trial, number, minutes[1])
            obey_thermostats(devices, work, tile, then_survey)
            found = survey(devices, work, tile)
            on_w, stoppable_w, startable_w = on_w + found[0], stoppable_w + found[1], startable_w + found[2]
    return on_w, stoppable_w, startable_w


@compiled
def control(
    devices: Packed, work: Work, target_w: int, watts: tuple[int, int, int], guess: int
) -> tuple[int, int]:
    """The cut (way, threshold) that brings consumption nearest to the target."""
    on_w, stoppable_w, startable_w = watts
    way = 1 if target_w > on_w else -1
    return way, choose(
        devices, work, int32(way), abs(target_w - on_w), startable_w if way > 0 else stoppable_w, guess
    )


@compiled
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
        watts = sweep(devices, work, conditions, trial, (minute, upcoming), cut, upcoming < stop)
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
    slots, relays, hidden = len(work.need_c), len(work.relay), len(work.hidden)
    for k, play in enumerate(plays):
        trial, target_w = play % len(conditions.stream), targets_w[play % len(targets_w)]
        row, minute = saved.row[play % len(saved.row)], 0
        if start.varies:
            draw_devices(nominal, devices, start, conditions, trial, work)
        if _resumable(saved, row, target_w, extra[0]):
            minute = saved.minute[row]
            copy(saved.need_c[row], work.need_c, slots)
            copy(saved.status[row], work.status, slots)
            copy(saved.relay[row], work.relay, relays)
            copy(saved.hidden[row], work.hidden, hidden)
        else:
            draw_state(devices, start, conditions, trial, work)
        stop = extra[0] if save else len(target_w)
        share = shares[play % len(shares)]
        _run(devices, work, conditions, trial, target_w, (minute, stop), extra, share, failed[k], save)
        if save:
            saved.minute[row] = stop
            copy(work.need_c, saved.need_c[row], slots)
            copy(work.status, saved.status[row], slots)
            copy(work.relay, saved.relay[row], relays)
            copy(work.hidden, saved.hidden[row], hidden)
            copy(target_w, saved.target_w[row], stop)


@entry_point
def trace_trial(
    nominal: Packed,
    devices: Packed,
    start: Start,
    conditions: Conditions,
    work: Work,
    trial: int,
    was_on: NDArray[uint8],
    target_w: NDArray[int64],
    programme: Programme,
    trace: NDArray[float64],
    tile_w: NDArray[int64],
    recording: Recording,
) -> None:
    """Run a trial to its end, saturating where the target is infeasible.

    Where there is no target it holds the programme, if there is one.
    For each minute it adds `TRACE_COLUMNS` to `trace`, and writes what each tile consumed to `tile_w`.
    """
    if start.varies:
        draw_devices(nominal, devices, start, conditions, trial, work)
    draw_state(devices, start, conditions, trial, work)
    held, was_managed, error_w_min = len(programme.watts) > 0, False, 0
    for minute in range(len(target_w)):
        copy(work.status, was_on, len(was_on))
        if len(recording.need_c):
            copy(work.need_c, recording.need_c[minute], len(work.need_c))
        if len(recording.hidden):
            copy(work.hidden, recording.hidden[minute], len(work.hidden))
        called = target_w[minute] != UNMANAGED
        managed = called or held
        on_w = stoppable_w = startable_w = 0
        for number in range(len(devices.tiles)):
            tile = tile_at(devices, conditions, trial, number, minute)
            obey_thermostats(devices, work, tile, managed)
            found = survey(devices, work, tile)
            on_w, stoppable_w, startable_w = on_w + found[0], stoppable_w + found[1], startable_w + found[2]
        row = trace[minute]
        watts = (on_w, stoppable_w, startable_w)
        row[0] = on_w
        level = target = target_w[minute] if called else on_w
        left_min = PERIOD_MIN - (programme.elapsed_min + minute) % PERIOD_MIN
        error_w_min *= left_min < PERIOD_MIN
        if held and not called:
            level = level_w(devices, work, programme.watts[minute], programme.hold)
            target = aim_w(level, on_w, error_w_min, left_min, programme.hold.tolerance)
        row[1], row[2] = limits_w(devices, watts, was_managed, target)
        way, threshold, was_managed = 0, 0, managed
        if managed:
            way, threshold = control(devices, work, target, watts, int(FIRST_GUESS))
        error_w_min -= level
        for number in range(len(devices.tiles)):
            tile = tile_at(devices, conditions, trial, number, minute)
            if managed:
                switch(devices, work, tile, int32(way), int32(threshold))
            for j in range(uint64(tile.end - tile.first)):
                work.cold_water_l[j] = 0
            advance(devices, work, tile)
            tile_w[minute, number] = _take_stock(devices, work, tile, was_on, row)
            error_w_min += tile_w[minute, number]
        if len(recording.watts):
            for i in range(uint64(len(was_on))):
                recording.watts[minute, i] = devices.watts[i] * (work.status[i] & 1)


@compiled
def _take_stock(
    devices: Packed, work: Work, tile: Tile, was_on: NDArray[uint8], row: NDArray[float64]
) -> int:
    """Add a tile's switches, excursion and cold water to a minute's row, and return its watts."""
    consumed_w, switches, excursion_c, cold_water_l = 0, 0, float32(0), 0.0
    for j in range(uint64(tile.end - tile.first)):
        i = uint64(tile.first) + uint64(j)
        on, need, real = work.status[i] & 1, work.need_c[i], devices.watts[i] > 0
        consumed_w += devices.watts[i] * int(on)
        switches += real & (on != was_on[i] & 1)
        # A house that drifts past its band with the heat pump off, in mild weather, is not our doing.
        excursion_c = max(excursion_c, ((abs(need) if on else need) - devices.band_c[i]) * float32(real))
        cold_water_l += work.cold_water_l[j] * real
    row[3], row[4], row[5] = row[3] + switches, max(row[4], excursion_c), row[5] + cold_water_l
    return consumed_w
