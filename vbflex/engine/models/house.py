"""A house with a heat pump: air that the pump moves within minutes, and a mass that follows it over hours.

    C·dθ/dt   = (θa − θ)/R + H·(θm − θ) + gains + sun on the air − s·u·P·η·(1 + heat slope·(θa − θr))
    Cm·dθm/dt = H·(θ − θm) + sun on the mass

Its electric power is P·(1 + power slope·(θa − θr)), where θr is the outdoor temperature of its rating.
"""

from typing import Any

import numpy as np
from numpy import float32, int32

from vbflex.engine.compiler import compiled, inlined
from vbflex.engine.devices import MAX_POWER_KW, STEP_H, Devices, Floats
from vbflex.engine.lanes import WIDTH, Lanes, converted, greater, lesser, load, store, where
from vbflex.engine.layout import Packed, Tile, Work
from vbflex.engine.models.interface import (
    Block,
    Drawing,
    FirstStates,
    Model,
    Parameters,
    band_forces,
    hidden_block,
    is_on,
    normals_for,
    own_block,
    profile_rows,
    profile_value,
    row,
    set_row,
)
from vbflex.engine.surroundings import profile_weights

LOW_SUN_W_M2 = 250.0
# How far the outdoor temperature can take power and heat from the rating.
LEAST_FACTOR, MOST_FACTOR = 0.4, 1.6
EXTRA_GAIN_HALF_LIFE_MIN = 150.0

# The rows of a block, in °C a minute for each unit of their cause.
(
    _TO_AIR, _TO_MASS, _SUN_AIR, _SUN_MASS, _LOW_SUN_AIR, _LOW_SUN_MASS, _EXTRA,
    _WATTS, _POWER_SLOPE, _HEAT_SLOPE, _RATED_AT, _TIMED_FROM,
) = range(12)  # fmt: skip
_ROWS = 12  # the daily profile that follows is of the gains
_HALF_BAND_MIN = float32(4)  # about what the air takes to cross it
_SETTLED = 3  # time constants of the air
_MASS_SPREAD = 0.25  # of the half band


def low_sun_w_m2(sun_w_m2: Any) -> Any:
    """The irradiance, levelling off. Upright windows catch as much of a low or a veiled sun as of a high one."""
    return sun_w_m2 / np.sqrt(1 + (sun_w_m2 / LOW_SUN_W_M2) ** 2)


_low_sun_w_m2 = compiled(low_sun_w_m2)


def rating_factor(slope_per_c: Floats, above_rating_c: Floats) -> Floats:
    return np.asarray(np.clip(1 + slope_per_c * above_rating_c, LEAST_FACTOR, MOST_FACTOR))


def sun_kw(devices: Devices, on: str, sun_w_m2: Floats) -> Floats:
    """The sun's heat on the "air" or on the "mass"."""
    own = devices.own
    heat_w = own[f"sun_{on}_m2"] * sun_w_m2 + own[f"low_sun_{on}_m2"] * low_sun_w_m2(sun_w_m2)
    return np.asarray(heat_w / 1000)


def air_heat_kw(
    devices: Devices, air_c: Floats, duty: Floats, outdoor_c: Floats, sun_w_m2: Floats, hour: Floats
) -> Floats:
    """All that the air gains, except from the mass."""
    own, each = devices.own, np.arange(len(devices))
    before, after, share = profile_weights(hour)
    gains_kw = own["gains_kw"][each, before] * (1 - share) + own["gains_kw"][each, after] * share
    pump_kw = devices.rated_power_kw * devices.cop * duty
    pump_kw *= rating_factor(own["heat_slope_per_c"], outdoor_c - own["rated_outdoor_c"])
    envelope_kw = (outdoor_c - air_c) / devices.resistance_c_per_kw
    return np.asarray(envelope_kw + gains_kw + sun_kw(devices, "air", sun_w_m2) - devices.sign * pump_kw)


def _parameters(devices: Devices) -> Parameters:
    own = devices.own
    air, mass = STEP_H / devices.capacitance_kwh_per_c, STEP_H / own["mass_kwh_per_c"]
    # Any more, and a step would overshoot.
    coupling = np.minimum(own["mass_coupling_kw_per_c"], 1 / np.maximum(air, mass))
    rows = [
        coupling * air,
        coupling * mass,
        own["sun_air_m2"] * air / 1000,
        own["sun_mass_m2"] * mass / 1000,
        own["low_sun_air_m2"] * air / 1000,
        own["low_sun_mass_m2"] * mass / 1000,
        np.nan_to_num(devices.state.known("extra_gain_kw")) * air,
        devices.rated_power_kw * 1000,
        own["power_slope_per_c"],
        own["heat_slope_per_c"],
        own["rated_outdoor_c"],
        # The status from which the compressor's own timer runs. The controller may have to rest for longer.
        2 + 2 * (np.ceil(devices.min_dwell_min) - np.ceil(own.get("timer_min", devices.min_dwell_min))),
    ]
    storage = (1 + own["mass_kwh_per_c"] / devices.capacitance_kwh_per_c) / devices.pull_c_per_min
    return Parameters(
        1 / devices.time_constant_min, storage, rows, own["gains_kw"] * air.astype(np.float32)[:, None]
    )


def _running_power_kw(devices: Devices, outdoor_c: Floats) -> Floats:
    own = devices.own
    return devices.rated_power_kw * rating_factor(
        own["power_slope_per_c"], outdoor_c - own["rated_outdoor_c"]
    )


def _heat_kwh(devices: Devices) -> Floats:
    air_kwh = devices.capacitance_kwh_per_c * devices.state.temperature_c
    return np.asarray(air_kwh + devices.own["mass_kwh_per_c"] * devices.state.known("mass_c"))


def _first_states(devices: Devices, drawing: Drawing) -> FirstStates:
    """A mass that has not been estimated is drawn around what the air's state implies."""
    state, rng, shape = devices.state, drawing.rng, (drawing.versions, len(devices))
    outdoor_c, sun_w_m2, hour = (
        drawing.surroundings.at_first(name, devices.ambient) for name in ("air_c", "sun_w_m2", "hour")
    )
    coupling, band_c, sign = devices.own["mass_coupling_kw_per_c"], devices.half_band_c, devices.sign
    sunned_kw = sun_kw(devices, "mass", sun_w_m2)
    idle_kw, running_kw = (
        air_heat_kw(devices, devices.setpoint_c, np.full(len(devices), duty), outdoor_c, sun_w_m2, hour)
        for duty in (0.0, 1.0)
    )
    duty = ((idle_kw + sunned_kw) / (idle_kw - running_kw)).clip(0, 1)
    # A pump that seldom runs leaves the air near the edge at which it starts.
    cycling_c = devices.setpoint_c + sign * band_c * (0.5 - duty) + sunned_kw / coupling
    air_c = np.where(
        np.isnan(state.temperature_c),
        devices.setpoint_c + band_c * rng.uniform(-1, 1, shape),
        state.temperature_c,
    )
    on = np.where(np.isnan(state.is_on), rng.random(shape) < duty, state.is_on)
    # After a long run or rest, the air lies where its gains balance.
    balanced_c = state.temperature_c - (
        air_heat_kw(devices, state.temperature_c, on[0], outdoor_c, sun_w_m2, hour) / coupling
    )
    settled = state.minutes_since_switch * STEP_H * coupling > _SETTLED * devices.capacitance_kwh_per_c
    settled |= np.abs(state.temperature_c - devices.setpoint_c) > 2 * band_c
    likely_c = np.where(settled & ~np.isnan(balanced_c + state.is_on), balanced_c, cycling_c)
    drawn_c = likely_c + _MASS_SPREAD * band_c * rng.standard_normal(shape)
    return FirstStates(air_c, on, [np.where(np.isnan(state.known("mass_c")), drawn_c, state.known("mass_c"))])


@inlined
def _factor(own: Block, slope: int, tile: Tile) -> Lanes:
    """`rating_factor`, for the row of a slope."""
    above_rating_c = tile.sign * tile.drive_c - row(own, _RATED_AT)
    return lesser(greater(1 + row(own, slope) * above_rating_c, LEAST_FACTOR), MOST_FACTOR)


@inlined
def _thermostat(devices: Packed, work: Work, tile: Tile) -> None:
    """A compressor's timer holds back its own thermostat too."""
    for i in range(tile.first, tile.end, WIDTH):
        own = own_block(devices, tile, i, _ROWS)
        timed = converted(load(work.status, i), float32) >= row(own, _TIMED_FROM)
        store(work.forced, i - tile.first, where(timed, 0, band_forces(devices, work, i)))
        watts = lesser(row(own, _WATTS) * _factor(own, _POWER_SLOPE, tile), 1000 * MAX_POWER_KW)
        store(devices.watts, i, converted(watts + 0.5, int32))


@inlined
def _endurance(devices: Packed, work: Work, tile: Tile) -> None:
    """By its place in the band. The air slows as it nears the mass, so its speed at this moment would mislead."""
    for i in range(tile.first, tile.end, WIDTH):
        ahead = 1 + converted(load(work.priority, i), float32) * load(work.need_c, i) / load(
            devices.band_c, i
        )
        store(work.scratch, i - tile.first, ahead * _HALF_BAND_MIN)


@inlined
def _step(devices: Packed, work: Work, tile: Tile) -> None:
    """By the trapezoidal rule, so that the mass takes in just what the air gives off."""
    sun, low_sun, weights = (
        tile.sun_w_m2,
        float32(_low_sun_w_m2(tile.sun_w_m2)),
        profile_rows(devices, tile.hour),
    )
    lasting = float32(EXTRA_GAIN_HALF_LIFE_MIN / (EXTRA_GAIN_HALF_LIFE_MIN + tile.minute))
    normals = normals_for(work, tile)
    for i in range(tile.first, tile.end, WIDTH):
        own, hidden = own_block(devices, tile, i, _ROWS), hidden_block(work, tile, i, 1)
        need, offset = load(work.need_c, i), load(devices.offset_c, i)
        rate, mass_c = load(devices.rate, i), row(hidden, 0)

        # How fast the need would grow at rest, in °C a minute.
        slope = load(normals, i - tile.first) * load(devices.noise_c, i)
        on_air = row(own, _SUN_AIR) * sun + row(own, _LOW_SUN_AIR) * low_sun
        slope += tile.sign * (profile_value(own, _ROWS, weights) + on_air + row(own, _EXTRA) * lasting)
        slope += rate * (tile.drive_c - offset - need) + row(own, _TO_AIR) * (
            tile.sign * mass_c - offset - need
        )

        pull = rate * load(devices.gain_c, i) * _factor(own, _HEAT_SLOPE, tile)
        change = (slope - where(is_on(load(work.status, i)), pull, 0)) / (
            1 + 0.5 * (rate + row(own, _TO_AIR))
        )
        air_c = tile.sign * (need + 0.5 * change + offset)
        on_mass = row(own, _SUN_MASS) * sun + row(own, _LOW_SUN_MASS) * low_sun
        set_row(hidden, 0, mass_c + (row(own, _TO_MASS) * (air_c - mass_c) + on_mass))
        store(work.need_c, i, need + change)


HOUSE = Model(
    "house",
    _parameters,
    _heat_kwh,
    _thermostat,
    _endurance,
    _step,
    hidden=("mass_c",),
    first_states=_first_states,
    running_power_kw=_running_power_kw,
    peak_power=MOST_FACTOR,
)
