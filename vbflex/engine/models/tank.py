"""A stratified tank of hot water, in five layers: one below the element, the thermostat's, and three above.

The element heats the thermostat's layer, and warm water rises from there. A draw pushes every layer's water
upwards and lets the mains in below, so a few litres can start the element while the top is still hot.
"""

from dataclasses import replace

import numpy as np
from numpy import float32

from vbflex.engine import noise
from vbflex.engine.compiler import inlined
from vbflex.engine.devices import STEP_H, WATER_KWH_PER_L_C, Devices, Flags, Floats, State
from vbflex.engine.lanes import (
    WIDTH,
    Lanes,
    bits,
    converted,
    counting,
    every,
    greater,
    lesser,
    load,
    lowest_bit,
    store,
    where,
)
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
    own_block,
    profile_rows,
    profile_value,
    row,
    set_row,
)
from vbflex.engine.models.lookalikes import lookalikes
from vbflex.engine.surroundings import HOURS, Surroundings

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
_BELOW_L, _SENSOR_L, _UPPER_L, _CONDUCTION_L, _SIZE_1, _SIZE_2, _SIZE_3, _MEAN_L = range(8)
_ROWS = 8  # the daily profile that follows is the chance of a draw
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
    ]
    chance = own["draws_l"] * (STEP_H * draws_per_l).astype(np.float32)[:, None]
    return Parameters(1 / devices.time_constant_min, 1 / devices.pull_c_per_min, rows, chance)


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
        return FirstStates(state.temperature_c[None], state.is_on[None], [values[None] for values in given])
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
    on = np.where(np.isnan(state.is_on), copied(others.state.is_on), state.is_on)
    return FirstStates(
        reading_c, on, [np.where(unknown, new, old) for new, old in zip(drawn, given, strict=True)]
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
    running, rested_min = np.array([on[minute, tank], minute - switched_at[minute, tank]], np.float64)
    state = State(
        reading_c[minute, tank], running, rested_min, seen | {"rested_min": rested_min * (1 - running)}
    )
    return (
        replace(replace(tanks, own={}).take(tank), state=state),
        hours[minute],
        luck[minute, tank] < _RESTING_KEPT,
    )


@inlined
def _thermostat(devices: Packed, work: Work, tile: Tile) -> None:
    for i in range(tile.first, tile.end, WIDTH):
        store(work.forced, i - tile.first, band_forces(devices, work, i))


@inlined
def _endurance(devices: Packed, work: Work, tile: Tile) -> None:
    """From the reading alone, as a real controller must judge it, and at the tank's mean rate of draws."""
    for i in range(tile.first, tile.end, WIDTH):
        own, way = own_block(devices, tile, i, _ROWS), converted(load(work.priority, i), float32)
        rate, need = load(devices.rate, i), load(work.need_c, i)
        drawn = row(own, _MEAN_L) * (float32(TAP_C) - tile.mains_c) / row(own, _SENSOR_L)
        cooling = drawn + rate * (tile.drive_c - load(devices.offset_c, i) - need)
        speed = where(way > 0, rate * load(devices.gain_c, i), greater(cooling, 1e-6))
        store(work.scratch, i - tile.first, (load(devices.band_c, i) + way * need) / speed)


@inlined
def _displace(layer_c: Lanes, inflow_c: Lanes, replaced: Lanes) -> tuple[Lanes, Lanes]:
    """A layer's temperature, and that of its outflow, when `replaced` times its volume has passed through."""
    gap_c = layer_c - inflow_c
    return layer_c - lesser(replaced, 1) * gap_c, inflow_c + gap_c / greater(replaced, 1)


@inlined
def _per_litre(own: Block) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """One over each layer's volume."""
    per_upper, (share_2, share_3, share_4) = 1 / row(own, _UPPER_L), UPPER_SHARES
    per_l2, per_l3, per_l4 = per_upper * (1 / share_2), per_upper * (1 / share_3), per_upper * (1 / share_4)
    return 1 / row(own, _BELOW_L), 1 / row(own, _SENSOR_L), per_l2, per_l3, per_l4


@inlined
def _open_taps(own: Block, hidden: Block, chance: Lanes, word: Lanes) -> Lanes:
    """Start this minute's draws. Returns the litres that flow."""
    rinse_l, sink_l, shower_l, bath_l = DRAW_SIZES_L
    luck, stretch = noise.uniform(word), (noise.as_float(word & 511) + 256.5) * 2.0**-9
    # Past one draw a minute, they grow in size instead.
    stretch, chance = stretch * greater(chance, 1), lesser(chance, 1)
    size_l = where(luck < chance, float32(bath_l), 0)
    size_l = where(luck < chance * row(own, _SIZE_3), shower_l, size_l)
    size_l = where(luck < chance * row(own, _SIZE_2), sink_l, size_l)
    size_l = where(luck < chance * row(own, _SIZE_1), rinse_l, size_l)
    wanted_l = row(hidden, _STILL_TO_DRAW) + size_l * stretch
    tap_l = lesser(wanted_l, greater(wanted_l * 0.05, FLOW_L_PER_MIN))
    set_row(hidden, _STILL_TO_DRAW, wanted_l - tap_l)
    return tap_l


@inlined
def _draw_water(devices: Packed, work: Work, tile: Tile) -> None:
    """It leaves the temperature of the thermostat's layer in `work.scratch`."""
    key, weights = noise.step_key(tile.stream, tile.minute, 0), profile_rows(devices, tile.hour)
    drawing = 0  # a bit for each block, since most have no tap open
    for i in range(tile.first, tile.end, WIDTH):
        own, hidden = own_block(devices, tile, i, _ROWS), hidden_block(work, tile, i, _HIDDEN_ROWS)
        starts = noise.uniform(noise.random_word(key, counting(i + 1))) < profile_value(own, _ROWS, weights)
        drawing |= int(bits(starts | (row(hidden, _STILL_TO_DRAW) > 0)) != 0) << (i - tile.first) // WIDTH
        store(work.scratch, i - tile.first, -(load(work.need_c, i) + load(devices.offset_c, i)))
        store(work.cold_water_l, i - tile.first, 0)
    while drawing:
        j, drawing = WIDTH * lowest_bit(drawing), drawing & (drawing - 1)
        i = tile.first + j
        own, hidden = own_block(devices, tile, i, _ROWS), hidden_block(work, tile, i, _HIDDEN_ROWS)
        tap_l = _open_taps(
            own, hidden, profile_value(own, _ROWS, weights), noise.random_word(key, counting(i + 1))
        )
        top_c, (per_l0, per_l1, per_l2, per_l3, per_l4) = row(hidden, _ABOVE_3), _per_litre(own)
        store(work.cold_water_l, j, where(top_c < COLD_C, tap_l, 0))
        hot_l = tap_l * (float32(TAP_C) - tile.mains_c) / (greater(top_c, TAP_C) - tile.mains_c)
        c0, passing_c = _displace(row(hidden, _BELOW), every(tile.mains_c), hot_l * per_l0)
        c1, passing_c = _displace(load(work.scratch, j), passing_c, hot_l * per_l1)
        c2, passing_c = _displace(row(hidden, _ABOVE_1), passing_c, hot_l * per_l2)
        c3, passing_c = _displace(row(hidden, _ABOVE_2), passing_c, hot_l * per_l3)
        set_row(hidden, _BELOW, c0)
        store(work.scratch, j, c1)
        set_row(hidden, _ABOVE_1, c2)
        set_row(hidden, _ABOVE_2, c3)
        set_row(hidden, _ABOVE_3, _displace(top_c, passing_c, hot_l * per_l4)[0])


@inlined
def _step(devices: Packed, work: Work, tile: Tile) -> None:
    _draw_water(devices, work, tile)
    room_c, (share_2, share_3, share_4) = -tile.drive_c, UPPER_SHARES
    for i in range(tile.first, tile.end, WIDTH):
        own, hidden = own_block(devices, tile, i, _ROWS), hidden_block(work, tile, i, _HIDDEN_ROWS)
        l0, l1, upper_l = row(own, _BELOW_L), row(own, _SENSOR_L), row(own, _UPPER_L)
        l2, l3, l4 = upper_l * share_2, upper_l * share_3, upper_l * share_4
        per_l0, per_l1, per_l2, per_l3, per_l4 = _per_litre(own)
        c0, c1 = row(hidden, _BELOW), load(work.scratch, i - tile.first)
        c2, c3, c4 = row(hidden, _ABOVE_1), row(hidden, _ABOVE_2), row(hidden, _ABOVE_3)

        # Heat is in litres times degrees.
        rate, conduction_l = load(devices.rate, i), row(own, _CONDUCTION_L)
        element = where(is_on(load(work.status, i)), rate * load(devices.gain_c, i) * (l0 + l1 + upper_l), 0)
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
        c1 += lesser(
            lesser(short_2 / (l1 + l2), 0), lesser(short_3 / (l1 + l2 + l3), short_4 / (l1 + upper_l))
        )
        store(work.need_c, i, -c1 - load(devices.offset_c, i))
        set_row(hidden, _BELOW, c0)
        set_row(hidden, _ABOVE_1, greater(c1, c2))
        set_row(hidden, _ABOVE_2, greater(c1, c3))
        set_row(hidden, _ABOVE_3, greater(c1, c4))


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
