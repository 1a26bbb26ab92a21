"""Checks on the state that a snapshot measured. A few bad readings must not stop a fleet from bidding."""

from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from vbflex.engine.devices import Devices
from vbflex.engine.layout import INDOORS
from vbflex.engine.models import MODELS
from vbflex.engine.models.tank import TANK
from vbflex.fleet.checks import Mask, named
from vbflex.fleet.loggers.sensors import POWER_ON_C
from vbflex.fleet.scales import unit_hints
from vbflex.fleet.snapshot import STATE, Fleet
from vbflex.tables import Problem, Table, TableError
from vbflex.tables.problems import counted
from vbflex.times import local_text

Floats = NDArray[np.float64]

CLOCK_SKEW_S = 60
STALE_AFTER_MIN = 15
# How far below and above its band a working device can be: a fridge after defrosting or loading, a tank
# after a bath or a legionella cycle, a house whose pump is idle in mild weather or cannot keep up.
DRIFT_C = {"fridge": (10.0, 10.0), "water_heater": (22.0, 25.0), "heat_pump": (10.0, 10.0)}
_COLDEST_WATER_C = 1.0
_OVERSHOOT_C = 5.0


def check_state(table: Table, now: datetime | None) -> None:
    rested = table.numbers("minutes_since_switch")
    table.reject(
        rested < 0,
        "minutes_since_switch",
        lambda row: f"minutes_since_switch is {rested[row]:g}, below zero. Leave it empty if it is unknown.",
    )
    if now is not None:
        read_s = table.numbers("measured_at")
        future = read_s > now.timestamp() + CLOCK_SKEW_S
        table.reject(
            future & (future.sum() > np.count_nonzero(~np.isnan(read_s)) / 2),
            "measured_at",
            lambda row: (
                f"measured_at is {local_text(datetime.fromtimestamp(read_s[row], UTC))}, in the future: "
                f"it is now {local_text(now)}. Check the clock and the time zone of what wrote the file."
            ),
        )


def settle_time(table: Table, now: datetime | None) -> datetime | None:
    """The snapshot's one time: that of the oldest reading kept. Readings that are stale or ahead are dropped."""
    if "temperature_c" in table and (unknown := np.isnan(table.numbers("temperature_c"))).any():
        table.notes.append(f"The temperature is unknown for {named(table, unknown)}.")
    read_s = table.numbers("measured_at")
    undated = np.isnan(read_s)
    if undated.all():
        return None
    if (ahead := _ahead(read_s, now)).any():
        _forget_state(table, ahead)
        table.notes.append(f"Took the state as unknown for {named(table, ahead)} whose clock is ahead.")
        read_s = np.where(ahead, np.nan, read_s)
    if (stale := read_s < np.nanmax(read_s) - 60 * STALE_AFTER_MIN).any():
        _forget_state(table, stale)
        table.notes.append(
            f"Took the state as unknown for {named(table, stale)} read more than {STALE_AFTER_MIN} minutes "
            "before the newest."
        )
    if (assumed := undated & table.frame.filter(STATE).notna().any(axis=1).to_numpy()).any():
        table.notes.append(f"Took the others' measured_at for {named(table, assumed)} without one.")
    return datetime.fromtimestamp(np.nanmin(read_s[~stale]), UTC)


def _ahead(read_s: Floats, now: datetime | None) -> Mask:
    """The readings from the future, and the few that are far later than a majority which agrees."""
    now_s, window_s = now.timestamp() if now else np.inf, 60 * STALE_AFTER_MIN
    future = read_s > now_s + CLOCK_SKEW_S
    past_s = read_s[read_s <= now_s + CLOCK_SKEW_S]
    if not len(past_s):
        return np.zeros_like(future)
    middle_s = np.quantile(past_s, 0.5, method="higher")
    rest_s = past_s[past_s <= middle_s + window_s]
    agreed = (rest_s >= rest_s.max() - window_s).sum() > len(past_s) / 2
    is_fresh = past_s.max() >= now_s - window_s  # then the others are late
    return np.asarray(read_s > middle_s + window_s if agreed and not is_fresh else future) | future


def set_aside_outliers(table: Table) -> None:
    """Leave out of control the devices whose temperature cannot be that of a working one."""
    reading = table.numbers("temperature_c")
    if np.isnan(reading).all():
        return
    low, high = _plausible_range(table)
    available = table.numbers("is_available") != 0
    far = (reading < low) | (reading > high)
    marks = _is_probe_mark(reading, high)
    if (unread := marks & available).any():
        table.notes.append(
            f"Left out of control {named(table, unread)} at exactly 85 °C, the mark of a probe that has not measured."
        )
        available &= ~unread
        table.frame["is_available"] = available.astype(float)
    outliers = far & available
    if outliers.any():
        hint = _likely_cause(reading[outliers], low[outliers], high[outliers])
        if outliers.sum() > available.sum() / 2:
            row = int(np.argmax(outliers))
            message = (
                f"temperature_c is {reading[row]:g}, far outside the device's band, as it is for "
                f"{outliers.sum():,} of {counted(int(available.sum()), 'available device')}. "
                + (hint or "Check the sensors, and that kind and setpoint_c are right.")
            )
            raise TableError(
                table.name, [Problem(int(table.lines[row]), "temperature_c", message)], place=table.place
            )
        table.notes.append(
            f"Left out of control {named(table, outliers)} far outside the band or with a stuck sensor."
            + (hint and f" {hint}")
        )
        table.frame["is_available"] = (available & ~outliers).astype(float)
    _forget_state(table, far | marks)


def implausible(devices: Devices, temperature_c: Floats) -> Mask:
    """The readings that cannot be those of a working device."""
    drifts_c = np.array([DRIFT_C[kind] for kind in ("water_heater", "fridge", "heat_pump")])
    below, above = drifts_c[np.where(devices.ambient == INDOORS, devices.cools, 2)].T
    is_tank = devices.model == MODELS.index(TANK)
    low, high = _range_c(devices.setpoint_c, devices.setpoint_c, devices.half_band_c, below, above, is_tank)
    return np.asarray((temperature_c < low) | (temperature_c > high) | _is_probe_mark(temperature_c, high))


def _is_probe_mark(reading_c: Floats, highest_c: Floats) -> Mask:
    """Only a water heater whose band ends near 85 °C is believed to be at exactly that."""
    band_top_c = highest_c - DRIFT_C["water_heater"][1]
    return np.asarray((reading_c == POWER_ON_C) & (band_top_c < POWER_ON_C - _OVERSHOOT_C))


def _plausible_range(table: Table) -> tuple[Floats, Floats]:
    """The lowest and highest temperature of each device, in whichever season allows more."""
    fleet = Fleet.of(table.frame)
    setpoints = [fleet.parameter("setpoint_c", cooling_season) for cooling_season in (False, True)]
    half_band = fleet.parameter("half_band_c", cooling_season=False)
    kinds = fleet.devices["kind"].cat
    below, above = np.array([DRIFT_C[kind] for kind in kinds.categories]).T[:, kinds.codes.to_numpy()]
    return _range_c(
        np.minimum(*setpoints), np.maximum(*setpoints), half_band, below, above, fleet.of_model("tank")
    )


def _range_c(
    lowest_c: Floats, highest_c: Floats, half_band_c: Floats, below: Floats, above: Floats, is_tank: Mask
) -> tuple[Floats, Floats]:
    # A bath fills the thermostat's layer of a stratified tank with water from the mains.
    return np.where(
        is_tank, _COLDEST_WATER_C, lowest_c - half_band_c - below
    ), highest_c + half_band_c + above


def _likely_cause(reading: Floats, low: Floats, high: Floats) -> str:
    return unit_hints("temperature_c", reading, low, high) if (reading > high).all() else ""


def _forget_state(table: Table, rows: Mask) -> None:
    for column in filter(table.__contains__, STATE):
        table.frame[column] = table.frame[column].mask(rows)
