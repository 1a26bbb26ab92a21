"""The paper's model: one temperature, which leaks towards the ambient and takes a random walk."""

import numpy as np
from numpy import float32

from vbflex.engine import noise
from vbflex.engine.compiler import inlined
from vbflex.engine.devices import STEP_H, Devices, Floats
from vbflex.engine.lanes import WIDTH, converted, greater, load, store, where
from vbflex.engine.layout import Packed, Tile, Work
from vbflex.engine.models.interface import Model, Parameters, band_forces, is_on, normals_for


def _parameters(devices: Devices) -> Parameters:
    tau_h = devices.resistance_c_per_kw * devices.capacitance_kwh_per_c
    return Parameters(-np.expm1(-STEP_H / tau_h), 1 / devices.pull_c_per_min)


def _heat_kwh(devices: Devices) -> Floats:
    return devices.capacitance_kwh_per_c * devices.state.temperature_c


@inlined
def _thermostat(devices: Packed, work: Work, tile: Tile) -> None:
    """Beside its band, it keeps a device off whose ambient already does its job."""
    for i in range(tile.first, tile.end, WIDTH):
        needless = tile.drive_c - load(devices.offset_c, i) < -load(devices.band_c, i)
        store(work.forced, i - tile.first, where(needless, -1, band_forces(devices, work, i)))


@inlined
def _endurance(devices: Packed, work: Work, tile: Tile) -> None:
    for i in range(tile.first, tile.end, WIDTH):
        way = converted(load(work.priority, i), float32)
        steady = tile.drive_c - load(devices.offset_c, i) - load(devices.gain_c, i) * greater(way, 0)
        pull = -way * steady - load(devices.band_c, i)
        minutes = load(devices.tau_min, i) * noise.log_ratio(way * (load(work.need_c, i) - steady), pull)
        store(work.scratch, i - tile.first, where(pull > 0, minutes, np.inf))


@inlined
def _step(devices: Packed, work: Work, tile: Tile) -> None:
    normals = normals_for(work, tile)
    for i in range(tile.first, tile.end, WIDTH):
        need, idle_need = load(work.need_c, i), tile.drive_c - load(devices.offset_c, i)
        steady = where(is_on(load(work.status, i)), idle_need - load(devices.gain_c, i), idle_need)
        luck = load(devices.noise_c, i) * load(normals, i - tile.first)
        store(work.need_c, i, need + (load(devices.rate, i) * (steady - need) + luck))


def expected_power_kw(devices: Devices, ambient_c: Floats) -> Floats:
    """ΣP0 for each column of `ambient_c`, whose rows are the ambients.

    P0 = clip(s·(θa − θs) / (η·R), 0, P) is a ramp in the ambient temperature, so the sum is read from
    sorted corners, at a cost that does not multiply devices by minutes.
    """
    total = np.zeros(ambient_c.shape[1])
    slope = 1 / (devices.cop * devices.resistance_c_per_kw)
    for group in np.unique(2 * devices.ambient + devices.cools):
        row, cools = divmod(int(group), 2)
        sign = 1 if cools else -1
        member = (devices.ambient == row) & (devices.cools == cools)
        starts = sign * devices.setpoint_c[member]
        saturates = starts + devices.rated_power_kw[member] / slope[member]
        drive = sign * ambient_c[row]
        total += _ramps(drive, starts, slope[member]) - _ramps(drive, saturates, slope[member])
    return total.clip(min=0)


def _ramps(x: Floats, corners: Floats, slopes: Floats) -> Floats:
    """Σ slope·max(x − corner, 0) for each x."""
    order = np.argsort(corners, kind="stable")
    passed = np.searchsorted(corners[order], x)
    slope_sum, moment = (np.concatenate([[0], np.cumsum(v[order])]) for v in (slopes, slopes * corners))
    return np.asarray(x * slope_sum[passed] - moment[passed])


RC = Model("rc", _parameters, _heat_kwh, _thermostat, _endurance, _step, expected_power_kw=expected_power_kw)
