"""The model in plain float64 NumPy, written to be read. The compiled engine is tested against it."""

from dataclasses import dataclass

import numpy as np

STEP_H = 1 / 60


@dataclass
class Step:
    uncontrolled_kw: float
    lower_kw: float
    upper_kw: float
    consumed_kw: float
    free: np.ndarray
    switched_by_controller: np.ndarray


class PlainFleet:
    """One trial. `devices` has the arrays of `vbflex.engine.devices.Devices`."""

    def __init__(self, devices, rng):
        self.d, state, count = devices, devices.state, len(devices.cools)
        self.s = np.where(devices.cools, 1.0, -1.0)
        self.tau_h = devices.resistance_c_per_kw * devices.capacitance_kwh_per_c
        self.g = np.exp(-STEP_H / self.tau_h)
        self.gain = self.s * devices.resistance_c_per_kw * devices.rated_power_kw * devices.cop
        self.needs_service = devices.setpoint_c + self.s * devices.half_band_c
        self.satisfied = devices.setpoint_c - self.s * devices.half_band_c
        anywhere = devices.setpoint_c + devices.half_band_c * rng.uniform(-1, 1, count)
        self.theta = np.where(np.isnan(state.temperature_c), anywhere, state.temperature_c)
        self.on = np.where(np.isnan(state.is_on), rng.random(count) < 0.5, state.is_on == 1)
        self.held_min = np.where(np.isnan(state.minutes_since_switch), np.inf, state.minutes_since_switch)

    def step(self, ambient_c, normals, target_kw=None):
        """One minute. `ambient_c` is by device, and `target_kw` is baseline plus request."""
        power = self.d.rated_power_kw
        forced_off = (self.s * (self.theta - self.satisfied) <= 0) | (
            self.s * (ambient_c - self.satisfied) < 0
        )
        forced_on = self.s * (self.theta - self.needs_service) >= 0
        self._set((self.on | forced_on) & ~forced_off)
        free = ~forced_on & ~forced_off & (self.held_min >= self.d.min_dwell_min)
        before = self.on
        limits = power[before].sum(), power[before & ~free].sum(), power[before | free].sum()
        if target_kw is not None:
            self._control(ambient_c, free, target_kw - limits[0])
        self.theta = (
            self.g * self.theta
            + (1 - self.g) * (ambient_c - self.on * self.gain)
            + self.d.noise_c_per_sqrt_min * normals
        )
        self.held_min = self.held_min + 1
        return Step(*limits, power[self.on].sum(), free, self.on != before)

    def supplies(self, ambient_c, rng, target_kw, minutes=15):
        steps = (self.step(ambient_c, rng.standard_normal(len(self.on)), target_kw) for _ in range(minutes))
        return all(step.lower_kw <= target_kw <= step.upper_kw for step in steps)

    def idle(self, ambient_c, rng, minutes):
        for _ in range(minutes):
            self.step(ambient_c, rng.standard_normal(len(self.on)))
        return self

    def _control(self, ambient_c, free, error_kw):
        starting = error_kw > 0
        able = np.flatnonzero(free & (self.on != starting))
        steady = (ambient_c - starting * self.gain)[able]
        edge = (self.satisfied if starting else self.needs_service)[able]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (self.theta[able] - steady) / (edge - steady)
            hours = np.where(ratio > 1, self.tau_h[able] * np.log(ratio), np.inf)
        ranked = able[np.argsort(-hours, kind="stable")]
        power = self.d.rated_power_kw[ranked]
        lowers_error = np.cumsum(power) - power / 2 < abs(error_kw) - 1e-9
        on = self.on.copy()
        on[ranked[lowers_error]] = starting
        self._set(on)

    def _set(self, on):
        self.held_min = np.where(on != self.on, 0.0, self.held_min)
        self.on = on


def baseline_kw(devices, ambient_c):
    s = np.where(devices.cools, 1.0, -1.0)
    expected = s * (ambient_c - devices.setpoint_c) / (devices.cop * devices.resistance_c_per_kw)
    return expected.clip(0, devices.rated_power_kw).sum()


def paper_procedure(devices, ambient_c, lead_min, sign, rng, trials=262, tolerance_kw=1.0):
    """MC&ESB as the paper draws it: every step of the bisection runs all trials afresh, lead included."""
    baseline = baseline_kw(devices, ambient_c)
    low, high = 0.0, devices.rated_power_kw.sum() - baseline if sign > 0 else baseline
    while high - low >= tolerance_kw:
        middle = (low + high) / 2
        supplied = [
            PlainFleet(devices, rng)
            .idle(ambient_c, rng, lead_min)
            .supplies(ambient_c, rng, baseline + sign * middle)
            for _ in range(trials)
        ]
        low, high = (middle, high) if all(supplied) else (low, middle)
    return low
