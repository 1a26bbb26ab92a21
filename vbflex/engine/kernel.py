"""The kernel: whole trials, each run serially, under a per-minute target for the fleet's consumption."""

import numpy as np
from numpy import float32, float64, int32, int64, uint8, uint64
from numpy.typing import NDArray

from vbflex.engine import noise
from vbflex.engine.compiler import compiled, entry_point
from vbflex.engine.controller import advance, survey, switch
from vbflex.engine.layout import NEVER, UNMANAGED, Checkpoints, Conditions, Packed, Start, Work
from vbflex.engine.priority import FIRST_GUESS, choose

TRACE_COLUMNS = ("uncontrolled_w", "lower_w", "upper_w", "switches", "excursion_c")
_SMALLEST_FACTOR = float32(0.2)


@compiled
def _draw_devices(
    nominal: Packed, drawn: Packed, start: Start, conditions: Conditions, trial: int, work: Work
) -> None:
    """This trial's true parameters, and which devices do not answer."""
    stream, silent_share = conditions.stream[trial], conditions.silent_share[trial]
    silent_key = noise.step_key(stream, noise.STEP_SILENT, 0)
    for tile in range(len(nominal.tiles)):
        first, count = nominal.tiles[tile, 0], nominal.tiles[tile, 1] - nominal.tiles[tile, 0]
        for which in range(2):
            noise.fill_normals(
                work.normals, stream, noise.STEP_GAIN if which else noise.STEP_TIME_CONSTANT, first, count
            )
            shared = float32(1) + conditions.shared_error[trial, which]
            for j in range(count):
                i = uint64(first + j)
                factor = max(shared + start.parameter_error[i] * work.normals[j], _SMALLEST_FACTOR)
                if which:
                    drawn.gain_c[i] = nominal.gain_c[i] / factor  # so that mean consumption stays as it is
                else:
                    answers = noise.uniform(silent_key, i) >= silent_share
                    drawn.rate[i] = min(nominal.rate[i] / factor, float32(1))
                    drawn.tau_min[i] = nominal.tau_min[i] * factor if answers else float32(0)


@compiled
def _draw_state(
    devices: Packed, start: Start, stream: uint64, ambient_c: NDArray[float32], work: Work
) -> None:
    """The snapshot's state, with what it does not know drawn for this trial."""
    need_key, on_key = (
        noise.step_key(stream, noise.STEP_TEMPERATURE, 0),
        noise.step_key(stream, noise.STEP_IS_ON, 0),
    )
    for tile in range(len(devices.tiles)):
        drive_c = _drive_c(devices, tile, ambient_c, 0)
        for i in range(uint64(devices.tiles[tile, 0]), uint64(devices.tiles[tile, 1])):
            need, is_on = start.need_c[i], start.is_on[i]
            anywhere = devices.band_c[i] * (float32(2) * noise.uniform(need_key, i) - float32(1))
            duty = (drive_c - devices.offset_c[i]) / devices.gain_c[i]
            chance = (duty if start.on_by_duty else float32(0.5)) if np.isnan(is_on) else is_on
            work.need_c[i] = anywhere if np.isnan(need) else need
            work.status[i] = uint8(2 * start.rest[i]) | uint8(noise.uniform(on_key, i) < chance)


@compiled
def _drive_c(devices: Packed, tile: int, ambient_c: NDArray[float32], minute: int) -> float32:
    return float32(float32(devices.tiles[tile, 3]) * ambient_c[devices.tiles[tile, 2], minute])


@compiled
def _sweep(
    devices: Packed,
    work: Work,
    stream: uint64,
    ambient_c: NDArray[float32],
    minutes: tuple[int, int],
    cut: tuple[int, int],
    then_survey: bool,
) -> tuple[int, int, int]:
    """Switch by `cut` (way, threshold), let `minutes` pass, then survey: a tile at a time, while it is in cache."""
    on_w = stoppable_w = startable_w = 0
    for tile in range(len(devices.tiles)):
        first, end = devices.tiles[tile, 0], devices.tiles[tile, 1]
        if cut[0]:
            switch(devices, work, first, end, int32(cut[0]), int32(cut[1]))
        for minute in range(minutes[0], minutes[1]):
            noise.fill_normals(work.normals, stream, minute, first, end - first)
            advance(devices, work, first, end, _drive_c(devices, tile, ambient_c, minute))
        if then_survey:
            found = survey(devices, work, first, end, _drive_c(devices, tile, ambient_c, minutes[1]))
            on_w, stoppable_w, startable_w = on_w + found[0], stoppable_w + found[1], startable_w + found[2]
    return on_w, stoppable_w, startable_w


@compiled
def _control(
    devices: Packed, work: Work, target_w: int, watts: tuple[int, int, int], guess: int
) -> tuple[int, int]:
    """The cut (way, threshold) that brings consumption nearest to the target."""
    on_w, stoppable_w, startable_w = watts
    way = 1 if target_w > on_w else -1
    return way, choose(
        devices, work, int32(way), abs(target_w - on_w), startable_w if way > 0 else stoppable_w, guess
    )


@compiled
def _run(
    devices: Packed,
    work: Work,
    stream: uint64,
    ambient_c: NDArray[float32],
    target_w: NDArray[int64],
    minutes: tuple[int, int],
    extra: tuple[int, int, int],
    finish: bool,
) -> int:
    """Simulate `minutes`, with (first, end, watts) of `extra` added to the target. Returns the first infeasible minute.

    Unless asked to `finish`, it stops as soon as the last managed minute is known to be feasible.
    """
    minute, stop = minutes
    while not finish and stop > minute and target_w[stop - 1] == UNMANAGED:
        stop -= 1
    cut, upcoming = (0, FIRST_GUESS), minute
    while minute < stop:
        while upcoming < stop and target_w[upcoming] == UNMANAGED:
            upcoming += 1
        watts = _sweep(devices, work, stream, ambient_c, (minute, upcoming), cut, upcoming < stop)
        minute, upcoming = upcoming, upcoming + 1
        if minute < stop:
            target = target_w[minute] + (extra[2] if extra[0] <= minute < extra[1] else 0)
            if not watts[0] - watts[1] <= target <= watts[0] + watts[2]:
                return minute
            if upcoming == stop and not finish:
                break
            cut = _control(devices, work, target, watts, cut[1])
    return NEVER


@compiled
def _copy(source: np.ndarray, destination: np.ndarray, count: int) -> None:
    for i in range(count):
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
    save: bool,
    trials: NDArray[int64],
    failed_at: NDArray[int64],
) -> None:
    """Write each trial's first infeasible minute, or `NEVER`, to `failed_at`.

    `extra` is (first minute, end minute, watts). With `save`, trials run only to that first minute and are
    kept there. A trial resumes from its checkpoint whenever that lies on its way.
    """
    slots = len(work.need_c)
    for k, trial in enumerate(trials):
        stream, row = conditions.stream[trial], saved.row[trial]
        ambient_c = conditions.ambient_c[trial % len(conditions.ambient_c)]
        target_w = targets_w[trial % len(targets_w)]
        if start.varies:
            _draw_devices(nominal, devices, start, conditions, trial, work)
        minute, failure = 0, NEVER
        if _resumable(saved, row, target_w, extra[0]):
            minute, failure = saved.minute[row], saved.failed_at[row]
            _copy(saved.need_c[row], work.need_c, slots)
            _copy(saved.status[row], work.status, slots)
        else:
            _draw_state(devices, start, stream, ambient_c, work)
        stop = extra[0] if save else len(target_w)
        if failure == NEVER:
            failure = _run(devices, work, stream, ambient_c, target_w, (minute, stop), extra, save)
        failed_at[k] = failure
        if save:
            saved.minute[row], saved.failed_at[row] = stop, failure
            _copy(work.need_c, saved.need_c[row], slots)
            _copy(work.status, saved.status[row], slots)
            _copy(target_w, saved.target_w[row], stop)


@entry_point
def trace_trial(
    nominal: Packed,
    devices: Packed,
    start: Start,
    conditions: Conditions,
    work: Work,
    was_on: NDArray[uint8],
    target_w: NDArray[int64],
    trace: NDArray[float64],
    tile_w: NDArray[int64],
) -> None:
    """Run trial 0 to its end, saturating where the target is infeasible.

    For each minute it writes `TRACE_COLUMNS` to `trace`, and what each tile consumed to `tile_w`.
    """
    stream, ambient_c = conditions.stream[0], conditions.ambient_c[0]
    if start.varies:
        _draw_devices(nominal, devices, start, conditions, 0, work)
    _draw_state(devices, start, stream, ambient_c, work)
    for minute in range(len(target_w)):
        _copy(work.status, was_on, len(was_on))
        cut = (0, FIRST_GUESS)
        watts = _sweep(devices, work, stream, ambient_c, (minute, minute), cut, True)
        if target_w[minute] != UNMANAGED:
            cut = _control(devices, work, target_w[minute], watts, cut[1])
        _sweep(devices, work, stream, ambient_c, (minute, minute + 1), cut, False)
        switches, excursion_c = 0, float32(0)
        for tile in range(len(devices.tiles)):
            consumed_w = 0
            for i in range(uint64(devices.tiles[tile, 0]), uint64(devices.tiles[tile, 1])):
                on, need = work.status[i] & 1, work.need_c[i]
                consumed_w += devices.watts[i] * int(on)
                switches += (devices.watts[i] > 0) & (on != was_on[i] & 1)
                # A house that drifts past its band with the heat pump off, in mild weather, is not our doing.
                excursion_c = max(excursion_c, (abs(need) if on else need) - devices.band_c[i])
            tile_w[minute, tile] = consumed_w
        trace[minute, 0], trace[minute, 1], trace[minute, 2] = (
            watts[0],
            watts[0] - watts[1],
            watts[0] + watts[2],
        )
        trace[minute, 3], trace[minute, 4] = switches, excursion_c
