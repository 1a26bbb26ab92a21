"""A stratified tank of hot water, in five layers: one below the element, the thermostat's, and three above.

The element heats the thermostat's layer, and warm water rises from there. A draw pushes every layer's water
upwards and lets the mains in below, so a few litres can start the element while the top is still hot.
"""

from dataclasses import replace

import numpy as np
from numpy import float32, int32, uint8, uint32, uint64

from vbflex.engine import noise
from vbflex.engine.compiler import compiled, inlined
from vbflex.engine.devices import STEP_H, WATER_KWH_PER_L_C, Devices, Flags, Floats, State
from vbflex.engine.layout import LANES, Packed, Tile, Work
from vbflex.engine.models.interface import (
    Drawing,
    FirstStates,
    Model,
    Parameters,
    at,
    band_forces,
    profile_rows,
)
from vbflex.engine.models.lookalikes import lookalikes
from vbflex.engine.surroundings import HOURS, PROFILE_HOURS, Surroundings

TAP_C = 45.0  # draws are litres at the tap, where hot water is mixed with cold
COLD_C = 40.0  # water that leaves the tank below this counts as cold
FLOW_L_PER_MIN = 8.0
DRAW_SIZES_L = (1.5, 6.0, 35.0, 110.0)  # a rinse, a sink, a shower and a bath; each varies by ±50%
UPPER_SHARES = (0.22, 0.33, 0.45)  # thinnest where the cold water arrives first
# Recent readings give three clues: the reading so long ago, the lowest of so long, and a rest of up to so long.
EARLIER_MIN, LOWEST_OVER_MIN, LONGEST_REST_MIN = 15, 60, 345

_LAYERS = ("below_c", "above_1_c", "above_2_c", "above_3_c")
_BELOW, _ABOVE_1, _ABOVE_2, _ABOVE_3, _STILL_TO_DRAW = range(5)
_HIDDEN_ROWS = 5
_BELOW_L, _SENSOR_L, _UPPER_L, _CONDUCTION_L, _SIZE_1, _SIZE_2, _SIZE_3, _MEAN_L, _CHANCE = range(9)
_ROWS = _CHANCE + PROFILE_HOURS
_THINNEST = 0.002  # of the tank
_LIBRARY_TANKS, _LONGEST_RUN_MIN = 192, 119
_RUNNING_KEPT, _RESTING_KEPT = 0.5, 0.1
_WARM_UP_MIN = 1440  # the water below the element takes about so long to find its temperature


def layer_volumes_l(devices: Devices) -> Floats:
    """[layer, device], from the bottom."""
    volume_l = devices.capacitance_kwh_per_c / WATER_KWH_PER_L_C
    below = devices.own["element_height"].clip(_THINNEST, 1 - 2 * _THINNEST)
    sensor = ((1 - below) * devices.own["thermostat_share"]).clip(_THINNEST, 1 - below - _THINNEST)
    return np.asarray(volume_l * [below, sensor, *(share * (1 - below - sensor) for share in UPPER_SHARES)])


def _parameters(devices: Devices) -> Parameters:
    own, layers_l = devices.own, layer_volumes_l(devices)
    counts = own["draw_sizes"] / DRAW_SIZES_L
    draws_per_l = counts.sum(axis=1) / own["draw_sizes"].sum(axis=1)
    conduction_l = own["layer_conduction_kw_per_c"] * STEP_H / WATER_KWH_PER_L_C
    rows = [
        layers_l[0],
        layers_l[1],
        layers_l[2:].sum(axis=0),
        np.minimum(conduction_l, layers_l.min(axis=0) / 4),  # or a step would overshoot
        *(counts.cumsum(axis=1).T[:3] / counts.sum(axis=1)),
        own["draws_l"].mean(axis=1) * STEP_H,
        *(own["draws_l"].T * (STEP_H * draws_per_l).astype(np.float32)),
    ]
    return Parameters(1 / devices.time_constant_min, 1 / devices.pull_c_per_min, rows)


def filled(tanks: Devices, mains_c: float) -> Devices:
    """Just after their thermostats have stopped them."""
    full_c, zeros = tanks.setpoint_c + tanks.half_band_c, np.zeros(len(tanks))
    unseen = dict.fromkeys(_LAYERS, full_c) | {
        "below_c": np.minimum((2 * mains_c + full_c) / 3, full_c),
        "still_to_draw_l": zeros,
    }
    return replace(tanks, state=State(full_c, zeros, zeros, unseen))


def _heat_kwh(devices: Devices) -> Floats:
    below_c, *above_c = (devices.state.known(name) for name in _LAYERS)
    layers_c = np.array([below_c, devices.state.temperature_c, *above_c])
    return np.asarray(WATER_KWH_PER_L_C * (layer_volumes_l(devices) * layers_c).sum(axis=0))


def _first_states(devices: Devices, drawing: Drawing) -> FirstStates:
    """Layers that are not known are copied from simulated tanks that look alike from the outside."""
    state = devices.state
    given = [state.known(name) for name in (*_LAYERS, "still_to_draw_l")]
    unknown = np.isnan(np.sum([state.temperature_c, state.is_on, *given], axis=0))
    if not unknown.any():
        return FirstStates(state.temperature_c[None], state.is_on[None], [row[None] for row in given])
    hour, mains_c = (drawing.surroundings.at_first(name, devices.ambient) for name in ("hour", "mains_c"))
    others, other_hour, fair = _library(devices, drawing)
    chosen = lookalikes(
        _clues(devices, hour).T, _clues(others, other_hour).T, fair, drawing.versions, drawing.rng
    )

    def copied(values: Floats) -> Floats:
        return values[chosen]

    sensor_c, top_c, other_top_c = others.state.temperature_c, _hottest_c(devices), _hottest_c(others)
    reading_c = np.where(
        np.isnan(state.temperature_c), top_c + copied(sensor_c - other_top_c), state.temperature_c
    )
    below, *above = (others.state.unseen[name] for name in _LAYERS)
    coldest_c = mains_c.mean()
    warmth = ((below - coldest_c) / (sensor_c - coldest_c).clip(min=1)).clip(0, 1)
    fullness = [((layer - sensor_c) / (other_top_c - sensor_c).clip(min=0.1)).clip(0, 1) for layer in above]
    drawn = [
        np.minimum(mains_c + copied(warmth) * (reading_c - mains_c), reading_c),
        *(reading_c + copied(share) * (top_c - reading_c).clip(min=0) for share in fullness),
        copied(others.state.unseen["still_to_draw_l"]),
    ]
    is_on = np.where(np.isnan(state.is_on), copied(others.state.is_on), state.is_on)
    return FirstStates(
        reading_c, is_on, [np.where(unknown, new, old) for new, old in zip(drawn, given, strict=True)]
    )


def _hottest_c(devices: Devices) -> Floats:
    """A thermostat that looks once a minute lets a tank pass the top of its band, by less than this."""
    return devices.setpoint_c + devices.half_band_c + 3 * devices.pull_c_per_min


def _clues(devices: Devices, hour: Floats) -> Floats:
    """[clue, device], scaled so that a difference of one matters about as much in each."""
    state, width_c = devices.state, 2 * devices.half_band_c

    def depth(temperature_c: Floats) -> Floats:
        return np.asarray(np.arcsinh((devices.setpoint_c + devices.half_band_c - temperature_c) / width_c))

    return np.array(
        [
            100 * state.is_on,
            8 * depth(state.temperature_c),
            3 * np.log1p(state.minutes_since_switch.clip(max=_LONGEST_RUN_MIN)),
            4 * depth(state.known("earlier_c")),
            4 * depth(state.known("lowest_c")) * (state.is_on == 1),
            state.known("rested_min").clip(max=LONGEST_REST_MIN) / 40,
            3 * np.log(devices.pull_c_per_min),
            2 * np.cos(2 * np.pi * hour / HOURS),
            2 * np.sin(2 * np.pi * hour / HOURS),
        ]
    )


def _library(devices: Devices, drawing: Drawing) -> tuple[Devices, Floats, Flags]:
    """Many moments of a day in the life of tanks like these, the hour of each, and which are a fair sample."""
    tanks = devices.take(np.linspace(0, len(devices) - 1, _LIBRARY_TANKS).round().astype(np.int64))
    air_c, hour, mains_c = (
        drawing.surroundings.at_first(name, tanks.ambient) for name in ("air_c", "hour", "mains_c")
    )
    tanks = replace(filled(tanks, mains_c.mean()), ambient=np.zeros(len(tanks), np.int64))
    minutes = np.arange(_WARM_UP_MIN + HOURS * 60)
    hours = minutes * STEP_H % HOURS + HOURS * (np.median(hour) >= HOURS)
    day = drawing.simulate(
        tanks, Surroundings.of(np.full(len(minutes), air_c.mean()), 0, hours, mains_c.mean())
    )

    on = day.power_kw > 0
    switched_at = np.maximum.accumulate(np.where(np.diff(on, axis=0, prepend=False), minutes[:, None], 0))
    # Running tanks are few, and differ the most.
    luck = drawing.rng.random(on.shape)
    kept = (luck < np.where(on, _RUNNING_KEPT, _RESTING_KEPT)) & (minutes >= _WARM_UP_MIN)[:, None]
    minute, tank = np.nonzero(kept)
    reading_c = day.temperature_c
    seen = {name: values[minute, tank] for name, values in day.hidden.items()} | {
        "earlier_c": reading_c[minute - EARLIER_MIN, tank],
        "lowest_c": np.min([reading_c[minute - back, tank] for back in range(LOWEST_OVER_MIN)], axis=0),
    }
    is_on, rested_min = np.array([on[minute, tank], minute - switched_at[minute, tank]], np.float64)
    state = State(reading_c[minute, tank], is_on, rested_min, seen | {"rested_min": rested_min * (1 - is_on)})
    return (
        replace(replace(tanks, own={}).take(tank), state=state),
        hours[minute],
        luck[minute, tank] < _RESTING_KEPT,
    )


@compiled
def _thermostat(devices: Packed, work: Work, tile: Tile) -> None:
    for j in range(uint64(tile.end - tile.first)):
        i = uint64(tile.first) + uint64(j)
        work.forced[j] = band_forces(work.need_c[i], devices.band_c[i])


@compiled
def _endurance(devices: Packed, work: Work, tile: Tile) -> None:
    """From the reading alone, as a real controller must judge it, and at the tank's mean rate of draws."""
    own = devices.own
    for first in range(tile.first, tile.end, LANES):
        block, place = tile.own + (first - tile.first) * _ROWS, first - tile.first
        for lane in range(LANES):
            i = at(first, 0, lane)
            way, rate, need = float32(work.priority[i]), devices.rate[i], work.need_c[i]
            drawn = (
                own[at(block, _MEAN_L, lane)]
                * (float32(TAP_C) - tile.mains_c)
                / own[at(block, _SENSOR_L, lane)]
            )
            cooling = drawn + rate * (tile.drive_c - devices.offset_c[i] - need)
            heating = rate * devices.gain_c[i]
            speed = heating if way > float32(0) else max(cooling, float32(1e-6))
            work.scratch[at(place, 0, lane)] = (devices.band_c[i] + way * need) / speed


@compiled
def _open_taps(devices: Packed, work: Work, tile: Tile) -> None:
    """Start this minute's draws, and write the litres that flow to `work.scratch`."""
    own, key = devices.own, noise.step_key(tile.stream, tile.minute, 0)
    before, after, share = profile_rows(tile.hour)
    rinse_l, sink_l, shower_l, bath_l = DRAW_SIZES_L
    for first in range(tile.first, tile.end, LANES):
        block, place = tile.own + (first - tile.first) * _ROWS, first - tile.first
        hidden, counter = tile.hidden + place * _HIDDEN_ROWS, uint32(first)
        for lane in range(LANES):
            earlier = own[at(block, _CHANCE + before, lane)]
            chance = earlier + share * (own[at(block, _CHANCE + after, lane)] - earlier)
            counter = uint32(counter + uint32(1))
            word = noise.random_word(key, counter)
            luck = (float32(int32(word >> uint32(9))) + float32(0.5)) * float32(2.0**-23)
            stretch = (float32(int32(word & uint32(511))) + float32(256.5)) * float32(2.0**-9)
            # Past one draw a minute, they grow in size instead.
            stretch, chance = stretch * max(chance, float32(1)), min(chance, float32(1))
            size_l = float32(bath_l) if luck < chance else float32(0)
            size_l = float32(shower_l) if luck < chance * own[at(block, _SIZE_3, lane)] else size_l
            size_l = float32(sink_l) if luck < chance * own[at(block, _SIZE_2, lane)] else size_l
            size_l = float32(rinse_l) if luck < chance * own[at(block, _SIZE_1, lane)] else size_l
            wanted_l = work.hidden[at(hidden, _STILL_TO_DRAW, lane)] + size_l * stretch
            flow_l = min(wanted_l, max(float32(FLOW_L_PER_MIN), wanted_l * float32(0.05)))
            work.hidden[at(hidden, _STILL_TO_DRAW, lane)] = wanted_l - flow_l
            work.scratch[at(place, 0, lane)] = flow_l


@inlined
def _displace(layer_c: float32, inflow_c: float32, replaced: float32) -> tuple[float32, float32]:
    """A layer's temperature, and that of its outflow, when `replaced` times its volume has passed through."""
    gap_c = layer_c - inflow_c
    return layer_c - min(replaced, float32(1)) * gap_c, inflow_c + gap_c / max(replaced, float32(1))


@compiled
def _step(devices: Packed, work: Work, tile: Tile) -> None:
    _open_taps(devices, work, tile)
    own, hidden, room_c, mains_c = devices.own, work.hidden, -tile.drive_c, tile.mains_c
    share_2, share_3, share_4 = UPPER_SHARES
    for first in range(tile.first, tile.end, LANES):
        block, place = tile.own + (first - tile.first) * _ROWS, first - tile.first
        state = tile.hidden + place * _HIDDEN_ROWS
        for lane in range(LANES):
            i, j = at(first, 0, lane), at(place, 0, lane)
            tap_l, top_c = work.scratch[j], hidden[at(state, _ABOVE_3, lane)]
            work.cold_water_l[j] = tap_l if top_c < float32(COLD_C) else float32(0)
            work.scratch[j] = tap_l * (float32(TAP_C) - mains_c) / (max(top_c, float32(TAP_C)) - mains_c)
        for lane in range(LANES):
            i, offset_c = at(first, 0, lane), devices.offset_c[at(first, 0, lane)]
            l0, l1, upper_l = (
                own[at(block, _BELOW_L, lane)],
                own[at(block, _SENSOR_L, lane)],
                own[at(block, _UPPER_L, lane)],
            )
            l2, l3, l4 = upper_l * float32(share_2), upper_l * float32(share_3), upper_l * float32(share_4)
            per_l0, per_l1, per_upper = float32(1) / l0, float32(1) / l1, float32(1) / upper_l
            per_l2, per_l3, per_l4 = (
                per_upper * float32(1 / share_2),
                per_upper * float32(1 / share_3),
                per_upper * float32(1 / share_4),
            )

            hot_l = work.scratch[at(place, 0, lane)]
            c0, passing_c = _displace(hidden[at(state, _BELOW, lane)], mains_c, hot_l * per_l0)
            c1, passing_c = _displace(-(work.need_c[i] + offset_c), passing_c, hot_l * per_l1)
            c2, passing_c = _displace(hidden[at(state, _ABOVE_1, lane)], passing_c, hot_l * per_l2)
            c3, passing_c = _displace(hidden[at(state, _ABOVE_2, lane)], passing_c, hot_l * per_l3)
            c4, _ = _displace(hidden[at(state, _ABOVE_3, lane)], passing_c, hot_l * per_l4)

            # Heat is in litres times degrees.
            rate, conduction_l = devices.rate[i], own[at(block, _CONDUCTION_L, lane)]
            element = rate * devices.gain_c[i] * (l0 + l1 + upper_l) * float32(work.status[i] & uint8(1))
            down_1, down_2 = conduction_l * (c1 - c0), conduction_l * (c2 - c1)
            down_3, down_4 = conduction_l * (c3 - c2), conduction_l * (c4 - c3)
            c0 += rate * (room_c - c0) + down_1 * per_l0
            c1 += rate * (room_c - c1) + (down_2 - down_1 + element) * per_l1
            c2 += rate * (room_c - c2) + (down_3 - down_2) * per_l2
            c3 += rate * (room_c - c3) + (down_4 - down_3) * per_l3
            c4 += rate * (room_c - c4) - down_4 * per_l4

            # Warm water rises, and mixes with as many layers as leave it coolest.
            short_2 = l2 * (c2 - c1)
            short_3 = short_2 + l3 * (c3 - c1)
            short_4 = short_3 + l4 * (c4 - c1)
            c1 += min(
                min(float32(0), short_2 / (l1 + l2)), min(short_3 / (l1 + l2 + l3), short_4 / (l1 + upper_l))
            )
            work.need_c[i] = -c1 - offset_c
            hidden[at(state, _BELOW, lane)] = c0
            hidden[at(state, _ABOVE_1, lane)] = max(c1, c2)
            hidden[at(state, _ABOVE_2, lane)] = max(c1, c3)
            hidden[at(state, _ABOVE_3, lane)] = max(c1, c4)


TANK = Model(
    "tank",
    _parameters,
    _heat_kwh,
    _thermostat,
    _endurance,
    _step,
    hidden=(*_LAYERS, "still_to_draw_l"),
    first_states=_first_states,
    padding=0.25,  # volumes are divided by
)
