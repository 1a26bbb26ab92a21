"""Lays devices out for the kernel, and reads their state back."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy import float32, int32, int64, uint8, uint64
from numpy.typing import NDArray

from vbflex.engine.assumptions import Assumptions
from vbflex.engine.compiler import entry_point
from vbflex.engine.devices import (
    MAX_DWELL_MIN,
    MAX_HOLD_OFF_MIN,
    MAX_POWER_KW,
    Devices,
    Flags,
    Floats,
    Indices,
    State,
)
from vbflex.engine.lanes import WIDTH
from vbflex.engine.layout import (
    AMBIENT,
    END,
    FIRST,
    HAS_RELAYS,
    HIDDEN,
    MODEL,
    OWN,
    PADDED,
    SIGN,
    TILE,
    Packed,
    Start,
    Work,
    aligned,
)
from vbflex.engine.models import MODELS
from vbflex.engine.models.interface import Drawing, Model
from vbflex.engine.models.rc import RC
from vbflex.engine.surroundings import PROFILE_HOURS
from vbflex.errors import InputError

RELAY_STATE = ("thermostat_calls", "held_off_min")


@entry_point
def _copy_blocks(
    blocks: NDArray[float32], there: Indices, out: NDArray[float32], here: Indices, rows: int
) -> None:
    """For each sample, the rows of its devices from the places `there` to the places `here`."""
    for sample in range(len(there)):
        source, target = blocks[sample % len(blocks)], out[sample]
        for device in range(len(here)):
            old, new = uint64(there[sample, device]), uint64(here[device])
            for row in range(0, rows * WIDTH, WIDTH):
                target[new + uint64(row)] = source[old + uint64(row)]


def groups_of(devices: Devices) -> Indices:
    """Devices can share a tile if they have the same number here."""
    return np.asarray((2 * devices.ambient + devices.cools) * len(MODELS) + devices.model)


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each device lies in the kernel's arrays."""

    devices: Devices
    tiles: NDArray[int64]
    slot: Indices

    @classmethod
    def of(cls, devices: Devices) -> "Layout":
        if (devices.rated_power_kw > MAX_POWER_KW).any() or (devices.min_dwell_min > MAX_DWELL_MIN).any():
            raise InputError(
                f"A device may have at most {MAX_POWER_KW:g} kW and {MAX_DWELL_MIN} minutes of dwell."
            )
        edges = [*np.flatnonzero(np.diff(groups_of(devices), prepend=-1)), len(devices)]
        has_relay = devices.cut | (devices.hold_off_min >= 1)
        tiles, slot, first = [], np.empty(len(devices), int64), 0
        for begin, end in pairwise(edges):
            slot[begin:end] = np.arange(first, first + end - begin)
            last = first + -(-(end - begin) // PADDED) * PADDED
            sign, relays = 1 if devices.cools[begin] else -1, has_relay[begin:end].any()
            kind = (devices.ambient[begin], sign, devices.model[begin], 0, 0, relays)
            tiles += [(lo, min(lo + TILE, last), *kind) for lo in range(first, last, TILE)]
            first = last
        return cls(devices, np.array(tiles, int64).reshape(-1, HAS_RELAYS + 1), slot)

    @property
    def slots(self) -> int:
        return int(self.tiles[-1, END]) if len(self.tiles) else 0

    def models(self) -> Iterator[tuple[Model, Flags]]:
        """Each model that the fleet has, and which devices are of it."""
        return ((MODELS[number], self.devices.model == number) for number in np.unique(self.tiles[:, MODEL]))

    def pack(
        self, drawing: Drawing, assumed: Assumptions, varies: bool, hours: Indices
    ) -> tuple[Packed, Start]:
        """Only these `hours` of the daily profiles are kept."""
        devices, count = self.devices, len(self.devices)
        rate, storage = np.empty((2, count))
        own, first_states = {}, {}
        for model, members in self.models():
            some = devices.where(members)
            rate[members], storage[members], rows, profile = model.parameters(some)
            own[model] = [*rows, *(() if profile is None else (profile[:, hour] for hour in hours))]
            first_states[model] = model.first_states(some, drawing)
        watts = np.round(devices.rated_power_kw * 1000).clip(min=1)
        peak = np.array([model.peak_power for model in MODELS])[devices.model]
        peak_w = (watts * peak)[devices.model != MODELS.index(RC)]
        packed = Packed(
            self.tiles,
            rate=self._spread(rate, float32),
            tau_min=self._spread(devices.time_constant_min, float32),
            gain_c=self._spread(
                devices.resistance_c_per_kw * devices.rated_power_kw * devices.cop, float32, 1
            ),
            band_c=self._spread(devices.half_band_c, float32, 1),
            offset_c=self._spread(devices.sign * devices.setpoint_c, float32),
            noise_c=self._spread(devices.noise_c_per_sqrt_min, float32),
            storage_min_per_c=self._spread(storage, float32),
            watts=self._spread(watts, int32),
            dwell=self._spread(np.ceil(devices.min_dwell_min), uint8),
            cut=self._spread(devices.cut, uint8),
            hold_off=self._spread(np.floor(devices.hold_off_min).clip(max=MAX_HOLD_OFF_MIN), uint8),
            own=self._blocks(OWN, own, 1, {model: model.padding for model in own})[0],
            profile_row=np.searchsorted(hours, np.arange(PROFILE_HOURS)).clip(max=len(hours) - 1),
            profile_rows=len(hours),
            few_watts=int(min(12 * watts.mean(), 256 * watts.min())) if count else 0,
            rounding_w=int(min(peak_w.max(), 2 * np.median(peak_w)) / 2) if len(peak_w) else 0,
            # The paper has no such bound. Its method is kept, unless one step crosses half of a device's band.
            bounded=assumed.bounded_energy or bool((devices.pull_c_per_min >= devices.half_band_c).any()),
        )

        versions = max((len(states.is_on) for states in first_states.values()), default=1)
        need_c, is_on = np.zeros((2, versions, self.slots), float32)
        for model, members in self.models():
            states, slots = first_states[model], self.slot[members]
            need_c[:, slots] = devices.sign[members] * (states.temperature_c - devices.setpoint_c[members])
            is_on[:, slots] = states.is_on
        state = devices.state
        rest = np.ceil(devices.min_dwell_min - np.nan_to_num(state.minutes_since_switch, nan=MAX_DWELL_MIN))
        start = Start(
            need_c,
            is_on,
            self._blocks(
                HIDDEN, {model: states.hidden for model, states in first_states.items()}, versions, {}
            ),
            rest=self._spread(rest.clip(0, MAX_DWELL_MIN), uint8),
            relay=self._relays(),
            parameter_error=self._spread(devices.parameter_error, float32),
            on_by_duty=assumed.on_by_duty,
            varies=varies or bool(devices.parameter_error.any()),
        )
        return packed, start

    def tiles_like(self, tiles: NDArray[int64]) -> NDArray[int64]:
        """The tiles of a sample of these devices, made fit for any other sample: with relays wherever one may occur."""
        kinds = [AMBIENT, SIGN, MODEL]
        alike = (tiles[:, None, kinds] == self.tiles[:, kinds]).all(axis=2)
        return np.column_stack([tiles[:, :HAS_RELAYS], (alike * self.tiles[:, HAS_RELAYS]).max(axis=1)])

    def blocks_from(
        self, whole: "Layout", column: int, blocks: np.ndarray, slots: Indices
    ) -> NDArray[float32]:
        """The blocks of samples that are laid out like this, from those of the `whole`, where they have these `slots`.

        `blocks` is by [version, place], and `slots` by [sample, device].
        """
        sizes = np.diff(whole.tiles[:, column], append=blocks.shape[1]) // (
            whole.tiles[:, END] - whole.tiles[:, FIRST]
        )
        rows_of = {
            MODELS[number]: size for number, size in zip(whole.tiles[:, MODEL], sizes.tolist(), strict=True)
        }
        padding = {model: model.padding for model in rows_of} if column == OWN else {}
        out = self._empty_blocks(column, rows_of, len(slots), padding)
        for model, members in self.models():
            if rows_of[model]:
                here = self._places(column, self.slot[members], rows_of[model])
                there = whole._places(column, np.arange(whole.slots), rows_of[model])[slots[:, members]]
                _copy_blocks(blocks, np.ascontiguousarray(there), out, here, rows_of[model])
        return out

    def temperatures_c(self, need_c: NDArray[float32]) -> np.ndarray:
        """From [..., slot] to [..., device]."""
        return np.asarray(self.devices.setpoint_c + self.devices.sign * need_c[..., self.slot])

    def hidden_states(self, hidden: NDArray[float32]) -> dict[str, np.ndarray]:
        """From [..., place in the blocks] to [..., device] by name, NaN for the devices of other models."""
        found = {}
        for model, members in self.models():
            places = self._places(HIDDEN, self.slot[members], len(model.hidden))
            for row, name in enumerate(model.hidden):
                found[name] = np.full((*hidden.shape[:-1], len(members)), np.nan, float32)
                found[name][..., members] = hidden[..., places + row * WIDTH]
        return found

    def state_of(self, work: Work) -> State:
        rest, is_on = np.divmod(work.status[self.slot].astype(np.float64), 2)
        unseen = {name: values.astype(np.float64) for name, values in self.hidden_states(work.hidden).items()}
        if len(work.relay):
            held_min, calls = np.divmod(work.relay[self.slot].astype(np.float64), 2)
            unseen |= dict(zip(RELAY_STATE, (calls, held_min), strict=True))
        return State(
            self.temperatures_c(work.need_c), is_on, np.ceil(self.devices.min_dwell_min) - rest, unseen
        )

    def _spread(self, values: np.ndarray, dtype: type, padding: float = 0) -> np.ndarray:
        out = aligned(self.slots, dtype)
        out[:] = padding
        out[self.slot] = values
        return out

    def _relays(self) -> NDArray[uint8]:
        """A device that is found off past its band may have been held off for as long as it has rested."""
        if not self.tiles[:, HAS_RELAYS].any():
            return aligned(0, uint8)
        state = self.devices.state
        calls, held_min = (state.known(name) for name in RELAY_STATE)
        rested_min = np.nan_to_num(state.minutes_since_switch, nan=MAX_HOLD_OFF_MIN) * (state.is_on != 1)
        held_min = np.where(np.isnan(held_min), np.ceil(rested_min), held_min).clip(max=MAX_HOLD_OFF_MIN)
        return self._spread(2 * held_min + (calls == 1), uint8)

    def _places(self, column: int, slots: Indices, rows: int) -> Indices:
        """Where the first row of each slot lies in an array of blocks."""
        tile = np.searchsorted(self.tiles[:, END], slots, "right")
        block, lane = np.divmod(slots - self.tiles[tile, FIRST], WIDTH)
        return np.asarray(self.tiles[tile, column] + block * rows * WIDTH + lane)

    def _blocks(
        self,
        column: int,
        rows_of: Mapping[Model, Sequence[Floats]],
        versions: int,
        padding: dict[Model, float],
    ) -> NDArray[float32]:
        """[version, place]"""
        out = self._empty_blocks(
            column, {model: len(rows) for model, rows in rows_of.items()}, versions, padding
        )
        for model, members in self.models():
            if count := len(rows := rows_of[model]):
                places = self._places(column, self.slot[members], count)
                for row, values in enumerate(rows):
                    out[:, places + row * WIDTH] = values
        return out

    def _empty_blocks(
        self, column: int, rows_of: dict[Model, int], versions: int, padding: dict[Model, float]
    ) -> NDArray[float32]:
        """It also notes in the tiles' `column` where the blocks of each begin."""
        models = [MODELS[number] for number in self.tiles[:, MODEL]]
        sizes = (self.tiles[:, END] - self.tiles[:, FIRST]) * np.array([rows_of[m] for m in models], int64)
        self.tiles[:, column] = np.cumsum(sizes) - sizes
        out: NDArray[float32] = aligned(versions * int(sizes.sum()), float32, np.empty).reshape(versions, -1)
        out[:] = np.repeat(np.array([padding.get(model, 0) for model in models], float32), sizes)
        return out
