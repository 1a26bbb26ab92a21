"""The kernel for one trial that is watched, minute by minute."""

from numpy import float32, float64, int32, int64, uint8, uint64
from numpy.typing import NDArray

from vbflex.engine.compiler import entry_point, inlined
from vbflex.engine.controller import advance, obey_thermostats, switch, tally
from vbflex.engine.holding import Programme, aim_w, level_w
from vbflex.engine.kernel import control, copy, draw_devices, draw_state, limits_w, rank_all, tile_at
from vbflex.engine.lanes import WIDTH, converted, every, greater, largest, load, store, total, where
from vbflex.engine.layout import UNMANAGED, Conditions, Packed, Recording, Start, Tile, Work
from vbflex.engine.models.interface import is_on
from vbflex.engine.priority import FIRST_GUESS
from vbflex.times import PERIOD_MIN

TRACE_COLUMNS = ("uncontrolled_w", "lower_w", "upper_w", "switches", "excursion_c", "cold_water_l")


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
            found = tally(devices, work, tile)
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
        if steered := managed and target != on_w:
            rank_all(devices, work, conditions, trial, minute)
            way, threshold = control(devices, work, target, watts, int(FIRST_GUESS))
        error_w_min -= level
        for number in range(len(devices.tiles)):
            tile = tile_at(devices, conditions, trial, number, minute)
            if steered:
                switch(devices, work, tile, int32(way), int32(threshold))
            for j in range(0, tile.end - tile.first, WIDTH):
                store(work.cold_water_l, j, 0)
            advance(devices, work, tile)
            tile_w[minute, number] = _take_stock(devices, work, tile, was_on, row)
            error_w_min += tile_w[minute, number]
        if len(recording.watts):
            for i in range(uint64(len(was_on))):
                recording.watts[minute, i] = devices.watts[i] * (work.status[i] & 1)


@inlined
def _take_stock(
    devices: Packed, work: Work, tile: Tile, was_on: NDArray[uint8], row: NDArray[float64]
) -> int:
    """Add a tile's switches, excursion and cold water to a minute's row, and return its watts."""
    consumed_w = switches = every(int32(0))
    excursion_c, cold_water_l = every(float32(0)), every(float64(0))
    for i in range(tile.first, tile.end, WIDTH):
        on, need, watts = is_on(load(work.status, i)), load(work.need_c, i), load(devices.watts, i)
        real = watts > 0
        consumed_w += where(on, watts, 0)
        switches += converted(real & (on ^ is_on(load(was_on, i))), int32)
        # A house that drifts past its band with the heat pump off, in mild weather, is not our doing.
        beyond_c = where(on, abs(need), need) - load(devices.band_c, i)
        excursion_c = greater(where(real, beyond_c, 0), excursion_c)
        cold_water_l += converted(where(real, load(work.cold_water_l, i - tile.first), 0), float64)
    row[3], row[4], row[5] = (
        row[3] + total(switches),
        max(row[4], largest(excursion_c)),
        row[5] + total(cold_water_l),
    )
    return int(total(consumed_w))
