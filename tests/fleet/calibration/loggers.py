"""A device in steps of ten seconds, and what different loggers write of it. No code is shared with the product."""

from functools import cache

import numpy as np
import pandas as pd

# kind, R, C, P, cop, set point, half band, ambient
DEVICES = {
    "tank": ("water_heater", 120, 0.12, 1.5, 1.0, 55, 2.0, 22),
    "slow tank": ("water_heater", 500, 0.1, 1.5, 1.0, 55, 2.5, 22),
    "fridge": ("fridge", 250, 0.05, 0.12, 2.0, 4, 1.5, 22),
    "pump": ("heat_pump", 4, 3.0, 2.0, 3.5, 21, 0.5, 8),
}


@cache
def life(name, noise=0.005, days=2, seed=0):
    kind, r, c, power, cop, setpoint, band, ambient = DEVICES[name]
    sign, temperature, on, rows = 1 if kind == "fridge" else -1, setpoint, False, []
    for shock in np.random.default_rng(seed).normal(0, noise / 6**0.5, days * 8640).tolist():
        need = sign * (temperature - setpoint)
        on = (on or need >= band) and need > -band
        rows.append((temperature, int(on)))
        temperature += (ambient - temperature - on * sign * r * power * cop) / (360 * r * c) + shock
    table = pd.DataFrame(rows, columns=["temperature_c", "is_on"])
    times = pd.date_range("2026-01-12", periods=len(table), freq="10s", tz="UTC")
    return table.assign(time=times, device_id="a", ambient_c=ambient)


def nameplate(name):
    return pd.DataFrame({"device_id": ["a"], "kind": DEVICES[name][0], "rated_power_kw": DEVICES[name][3]})


def rounded(table, step_c=0.1):
    return table.assign(temperature_c=((table.temperature_c / step_c).round() * step_c).round(3))


def every(table, minutes):
    return table[:: int(6 * minutes)]


def on_change(table, heartbeat_min=None):
    """The rows that differ from the one before, and one after each silence of `heartbeat_min`."""
    changed = (table.temperature_c.diff() != 0) | (table.is_on.diff() != 0)
    if heartbeat_min:
        silent = table.time - table.time.where(changed).ffill()
        changed |= silent.dt.total_seconds() % (60 * heartbeat_min) == 0
    return table[changed]


def by_deadband(table, step_c):
    """The last report holds until the temperature is a whole step away from it."""
    reports = [table.temperature_c.iloc[0]]
    for value in table.temperature_c.tolist()[1:]:
        reports.append(value if abs(value - reports[-1]) >= step_c else reports[-1])
    return on_change(rounded(table.assign(temperature_c=reports)))


def reports(table, step_c, heartbeat_min=np.inf, at_switches=False):
    """The rows that are a step or a heartbeat from the last one kept, and perhaps those at which it switched."""
    temperature, on, rows = rounded(table).temperature_c.tolist(), table.is_on.tolist(), [0]
    for row, last in ((row, rows[-1]) for row in range(len(table))):
        due = abs(temperature[row] - temperature[last]) > step_c - 0.01 or row - last >= 6 * heartbeat_min
        if due or (at_switches and on[row] != on[last]):
            rows.append(row)
    return rounded(table).iloc[rows]


def with_power(table, name, standby_kw=0.0):
    return table.assign(power_kw=standby_kw + DEVICES[name][3] * table.is_on).drop(columns="is_on")


def with_counter(table, name, digits=3):
    kwh = (DEVICES[name][3] * table.is_on / 360).cumsum().shift(fill_value=0)
    return table.assign(energy_kwh=kwh.round(digits)).drop(columns="is_on")


def apart(temperatures, others, later_s=0):
    """Each quantity on rows of its own."""
    others = others.drop(columns="temperature_c").assign(time=others.time + pd.Timedelta(seconds=later_s))
    return pd.concat([temperatures[["time", "device_id", "temperature_c", "ambient_c"]], others])


def changes_of(table, column):
    return table[table[column].diff() != 0]
