"""Synthetic fleets and their telemetry, from a plain simulator that shares no code with the product."""

import io
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from vbflex.tables import Upload

COLUMNS = [
    "resistance_c_per_kw",
    "capacitance_kwh_per_c",
    "rated_power_kw",
    "cop",
    "setpoint_c",
    "half_band_c",
]
TYPICAL = {
    "fridge": (90, 0.6, 0.3, 2.0, 2.5, 1.5),
    "water_heater": (120, 0.4, 4.5, 1.0, 48.5, 3.0),
    "summer": (2, 2.0, 5.6, 2.5, 24.0, 0.5),
    "winter": (2, 2.0, 5.6, 3.5, 22.0, 0.5),
}
SETPOINT_RANGE_C = {"fridge": 1.5, "water_heater": 6.0, "heat_pump": 2.0}
OUTDOORS = {"summer": ("2026-07-13", 28.0, 7.0), "winter": ("2026-01-12", 6.0, 4.0)}  # first day, mean, swing


def true_fleet(season, seed, fridge=0, water_heater=0, heat_pump=0):
    """Every parameter is uniform within ±30% of its kind's, and set points vary too."""
    rng, parts = np.random.default_rng([seed, 0]), []
    for kind, count in (("fridge", fridge), ("water_heater", water_heater), ("heat_pump", heat_pump)):
        typical = np.array(TYPICAL[season if kind == "heat_pump" else kind])
        part = pd.DataFrame(typical * rng.uniform(0.7, 1.3, (count, 6)), columns=COLUMNS)
        part["setpoint_c"] = typical[4] + SETPOINT_RANGE_C[kind] * rng.uniform(-1, 1, count)
        part["noise_c_per_sqrt_min"] = 0.05 * rng.uniform(0.7, 1.3, count)
        parts.append(part.round(4).assign(device_id=[f"{kind}-{k}" for k in range(count)], kind=kind))
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


def known(fleet):
    """What an aggregator knows beforehand."""
    return fleet[["device_id", "kind", "rated_power_kw"]]


def upload(table):
    content = io.BytesIO()
    csv.write_csv(pa.Table.from_pandas(table, preserve_index=False), content)
    return Upload("table.csv", content.getvalue())


@dataclass
class Run:
    """Arrays are indexed by [minute, device]. `is_on` holds for the minute that follows."""

    fleet: pd.DataFrame
    first_day: str
    temperature_c: np.ndarray
    is_on: np.ndarray
    ambient_c: np.ndarray
    drawn_c: np.ndarray

    def telemetry(self, every_min=1, resolution_c=0.1):
        minutes, devices = np.arange(0, len(self.is_on), every_min), len(self.fleet)
        times = pd.Timestamp(self.first_day) + pd.to_timedelta(minutes, "min")
        return pd.DataFrame(
            {
                "time": pd.Categorical(times.strftime("%Y-%m-%dT%H:%M:%SZ")).repeat(devices),
                "device_id": pd.Categorical.from_codes(
                    np.tile(range(devices), len(minutes)), self.fleet.device_id
                ),
                "temperature_c": ((self.temperature_c[minutes] / resolution_c).round() * resolution_c)
                .round(4)
                .ravel(),
                "is_on": self.is_on[minutes].ravel().astype(np.int8),
                "ambient_c": self.ambient_c[minutes].round(1).ravel(),
            }
        )


def simulate(fleet, season, seed, days=3, draws_a_day=0, timer_min=0):
    """Devices under their own thermostats, a minute at a time.

    A draw cools a tank by 1.5 to 6 °C over 2 to 10 minutes. A timer holds each state for `timer_min`.
    """
    rng, count, minutes = np.random.default_rng([seed, 1]), len(fleet), int(days * 1440)
    r, c, power, cop, setpoint, band = fleet[COLUMNS].to_numpy().T
    outdoors, tank = (fleet.kind == "heat_pump").to_numpy(), (fleet.kind == "water_heater").to_numpy()
    sign = np.where(tank | (outdoors & (season == "winter")), -1, 1)
    decay, noise = np.exp(-1 / 60 / (r * c)), fleet.noise_c_per_sqrt_min.to_numpy()
    first_day, mean_c, swing_c = OUTDOORS[season]
    daily = np.sin(2 * np.pi * (np.arange(minutes) / 1440 - 0.375))[:, None]
    ambient = np.where(outdoors, mean_c + swing_c * daily, 22 + 0.5 * daily)

    drawn = np.zeros((minutes, count))
    for device in np.flatnonzero(tank):
        for start in rng.integers(0, minutes, int(draws_a_day * days)):
            length = rng.integers(2, 11)
            drawn[start : start + length, device] += rng.uniform(1.5, 6) / length

    temperature = setpoint + band * rng.uniform(-1, 1, count)
    on = rng.random(count) < sign * (ambient[0] - setpoint) / (r * power * cop)
    held = np.full(count, timer_min)
    temperatures, states = np.empty((minutes, count)), np.empty((minutes, count), bool)
    for minute in range(minutes):
        need, idle_need = sign * (temperature - setpoint), sign * (ambient[minute] - setpoint)
        wanted = (on | (need >= band)) & (need > -band) & (idle_need >= -band)
        switches = (wanted != on) & (held >= timer_min)
        on, held = on ^ switches, np.where(switches, 1, held + 1)
        temperatures[minute], states[minute] = temperature, on
        steady = ambient[minute] - on * sign * r * power * cop
        temperature = (
            decay * temperature + (1 - decay) * steady + noise * rng.standard_normal(count) - drawn[minute]
        )
    return Run(fleet, first_day, temperatures, states, ambient, drawn)


def against_truth(fitted, truth):
    """Fitted over true values by device, and the set point's error in °C."""

    def figures(fleet):
        gain = fleet.resistance_c_per_kw * fleet.rated_power_kw * fleet.cop
        return pd.DataFrame(
            {
                "time_constant": fleet.resistance_c_per_kw * fleet.capacitance_kwh_per_c,
                "gain": gain,
                "consumption": 1 / gain,
                "band": fleet.half_band_c,
                "noise": fleet.noise_c_per_sqrt_min,
            }
        )

    return (figures(fitted) / figures(truth)).assign(setpoint_c=fitted.setpoint_c - truth.setpoint_c)
