"""Runs a fleet's trials on this machine's cores."""

import copy
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from vbflex.engine import kernel, trace_kernel
from vbflex.engine.assumptions import PRESETS, Assumptions
from vbflex.engine.devices import Devices, Flags, Floats, Indices, State
from vbflex.engine.holding import NO_PROGRAMME, Programme
from vbflex.engine.layout import (
    AMBIENT,
    SIGN,
    UNMANAGED,
    Checkpoints,
    Conditions,
    Packed,
    Recording,
    Start,
    States,
    Work,
    aligned,
)
from vbflex.engine.models.interface import Drawing, History
from vbflex.engine.packing import Layout
from vbflex.engine.surroundings import PROFILE_HOURS, Surroundings
from vbflex.engine.threads import Crew, thread_count

Targets = NDArray[np.int64]
"""The fleet's consumption in watts by [play, minute], or in one row for all plays. See `targets_w`.

A trial can be played under several targets, on the same weather and noise. Play p is of trial p % trials.
"""

CHECKPOINT_BYTES = 700 << 20  # trials that do not fit are simulated again from the snapshot
_BRANCH_BYTES = 256 << 20
_SHORT_MIN, _BYTES_PER_SLOT = 120, 12  # a short lead is cheap to repeat, and not worth more memory than this
# Of the states that no sensor sees. The errors of a large fleet's average out within one version.
_MOST_VERSIONS, _DRAWN_STATES = 64, 200_000
_ALL_HOURS = np.arange(PROFILE_HOURS)


def targets_w(consumption_kw: Floats) -> Targets:
    """Targets from baseline plus request in kW, NaN where the fleet is left to its thermostats."""
    watts = np.round(np.atleast_2d(consumption_kw) * 1000)
    return np.where(np.isnan(watts), UNMANAGED, np.nan_to_num(watts).astype(np.int64))


class Extra(NamedTuple):
    """Power on top of the targets. `shares` of it are by [play, minute of the window]; None is all, in every play."""

    window: range
    kw: float = 0.0
    shares: NDArray[np.float32] | None = None


@dataclass(frozen=True, eq=False)
class Experiment:
    """A fleet and the random futures in which it is tried.

    `seed` is any sequence of non-negative integers; experiments with different seeds share no noise.
    """

    devices: Devices
    surroundings: Surroundings
    trials: int
    assumptions: Assumptions
    seed: tuple[int, ...]
    plays_kept: int = 1  # how many plays of each trial can have a checkpoint

    def conditions(self) -> Conditions:
        assumed, around = self.assumptions, self.surroundings
        noise, outages, errors = np.random.SeedSequence(self.seed).spawn(3)
        outage = np.random.default_rng(outages).random(self.trials) < assumed.outage_probability
        silent = 1 - (1 - assumed.silent_share) * (1 - outage * assumed.outage_share)
        shared = (
            np.random.default_rng(errors).standard_normal((self.trials, 2)) * assumed.parameter_error / 2**0.5
        )
        return Conditions(
            noise.generate_state(self.trials, np.uint64).astype(np.uint64),
            silent.astype(np.float32),
            shared.astype(np.float32),
            around.air_c,
            around.sun_w_m2,
            around.hour,
            around.mains_c,
        )

    def drawing(self) -> Drawing:
        def simulate(devices: Devices, surroundings: Surroundings) -> History:
            rehearsal = Experiment(devices, surroundings, 1, self.assumptions, (*self.seed, 0, 1))
            return Simulator(rehearsal).history(with_hidden=True)

        versions = min(self.trials, _MOST_VERSIONS, 1 + _DRAWN_STATES // max(len(self.devices), 1))
        rng = np.random.default_rng(np.random.SeedSequence(self.seed).spawn(4)[-1])
        return Drawing(self.surroundings, versions, rng, simulate)


@dataclass(frozen=True, eq=False)
class Trace:
    """One run of the controller, by minute. Powers are the fleet's consumption."""

    uncontrolled_kw: Floats
    lower_kw: Floats
    upper_kw: Floats
    consumed_kw: Floats
    consumed_by_group_kw: dict[tuple[int, bool], Floats]  # by (ambient, cools)
    switches: Indices
    excursion_c: Floats
    cold_water_l: Floats
    end: State


class Trials(Protocol):
    """An experiment ready to run, on this machine or on many."""

    def failures(self, targets: Targets, extra: Extra, plays: Indices) -> Flags:
        """The infeasible minutes by [play, minute], from the start of the extra's window.

        A play goes on past a failure, unless that is in a minute which asks for the whole extra power.
        """

    def checkpoint(self, targets: Targets, minute: int, plays: Indices) -> None:
        """Run plays up to `minute` and keep them there. It saves later work and changes no result."""

    def branch(self) -> "Trials | None":
        """These trials for one thread, with the checkpoints as they are now. None if copying them costs too much."""

    def neediness(self, plays: Indices) -> Indices:
        """For each play's checkpoint, how far its devices are from satisfied, weighted by their power.

        A needy fleet finds it hard to consume less, and a satisfied one to consume more. Zero without a checkpoint.
        """


Backend = Callable[[Experiment], AbstractContextManager[Trials]]
"""Where trials run. Every backend gives the same results."""


@contextmanager
def on_this_machine(experiment: Experiment) -> Iterator[Trials]:
    yield Simulator(experiment)


def packed_for(experiment: Experiment, hours: Indices = _ALL_HOURS) -> tuple[Layout, Packed, Start]:
    """Only these `hours` of the daily profiles are kept."""
    assumed, devices = experiment.assumptions, experiment.devices
    # Half of the assumed variance is common to the fleet, since a wrong catalogue value is wrong everywhere.
    own_error = np.hypot(devices.parameter_error, assumed.parameter_error / 2**0.5)
    layout = Layout.of(replace(devices, parameter_error=own_error))
    return layout, *layout.pack(
        experiment.drawing(), assumed, bool(experiment.conditions().silent_share.any()), hours
    )


class Simulator:
    """`Trials` on this machine. `failures` may be called from several threads at once."""

    def __init__(self, experiment: Experiment, threads: int | None = None) -> None:
        self._threads, self._conditions = threads or thread_count(), experiment.conditions()
        self._layout, self._packed, self._start = packed_for(
            experiment, experiment.surroundings.profile_hours
        )
        self._slots, self._minutes = self._layout.slots, experiment.surroundings.minutes
        relays, hidden = len(self._start.relay), self._start.hidden.shape[1]
        row_bytes = 5 * self._slots + relays + 4 * hidden + 8 * self._minutes
        plays = experiment.trials * experiment.plays_kept
        rows = min(plays, CHECKPOINT_BYTES // (row_bytes + 1))
        if self._minutes <= _SHORT_MIN:
            modest_bytes = max(_BYTES_PER_SLOT * self._slots * experiment.trials, _BRANCH_BYTES // 2)
            rows = min(rows, modest_bytes // (row_bytes + 1))
        self._saved = Checkpoints(
            row=np.full(plays, -1),
            minute=np.zeros(rows, np.int64),
            states=States.empty(rows, Work.of(self._start)),
            target_w=np.empty((rows, self._minutes), np.int64),
        )
        self._crew = Crew(partial(_bench, self._layout, self._packed, self._start))
        self._lock = threading.Lock()

    def failures(self, targets: Targets, extra: Extra, plays: Indices) -> Flags:
        return self._spread(targets, extra, False, plays)

    def checkpoint(self, targets: Targets, minute: int, plays: Indices) -> None:
        row = self._saved.row
        plays = plays[plays < len(row)]
        with self._lock:
            used = int(row.max()) + 1
            newcomers = plays[row[plays] < 0][: len(self._saved.minute) - used]
            row[newcomers] = used + np.arange(len(newcomers))
        self._spread(targets, Extra(range(minute, minute)), True, plays[row[plays] >= 0])

    def branch(self) -> "Simulator | None":
        saved = self._saved
        arrays = (saved.row, saved.minute, *saved.states, saved.target_w)
        if self._threads == 1 or sum(array.nbytes for array in arrays) * self._threads > _BRANCH_BYTES:
            return None
        branch = copy.copy(self)
        branch._threads, branch._saved = 1, copy.deepcopy(saved)
        return branch

    def neediness(self, plays: Indices) -> Indices:
        row, weight = self._saved.row, (self._packed.watts / self._packed.band_c).astype(np.float32)
        kept = self._saved.states.need_c[: row.max() + 1]
        parts = np.array_split(kept, 1 + kept.size // 1_000_000)
        sums = np.concatenate([*((part * weight).astype(np.int64).sum(axis=1) for part in parts), [0]])
        return np.asarray(sums[row[plays]])

    def trace(self, targets: Targets, trial: int = 0, programme: Programme = NO_PROGRAMME) -> Trace:
        """Follow the targets through one trial, as far as the fleet can."""
        rows, tile_w, work = self._trace(targets, trial, self._recording(0, 0), programme)
        ambient, cools = self._packed.tiles[:, AMBIENT], self._packed.tiles[:, SIGN] > 0
        by_group = {
            group: tile_w[:, (ambient == group[0]) & (cools == group[1])].sum(axis=1) / 1000
            for group in dict.fromkeys(zip(ambient.tolist(), cools.tolist(), strict=True))
        }
        uncontrolled, lower, upper = rows[:, :3].T / 1000
        return Trace(
            uncontrolled, lower, upper, tile_w.sum(axis=1) / 1000, by_group,
            rows[:, 3].astype(np.int64), rows[:, 4], rows[:, 5], self._layout.state_of(work),
        )  # fmt: skip

    def unmanaged_kw(self, trial: int) -> Floats:
        """What the fleet consumes in each minute of one trial, if it is left to its thermostats."""
        tile_w = self._trace(np.full((1, self._minutes), UNMANAGED), trial, self._recording(0, 0))[1]
        return np.asarray(tile_w.sum(axis=1) / 1000)

    def history(self, trial: int = 0, with_hidden: bool = False) -> History:
        """What each device does in one trial, if it is left to its thermostat."""
        recording = self._recording(self._minutes, self._minutes * with_hidden)
        self._trace(np.full((1, self._minutes), UNMANAGED), trial, recording)
        return History(
            self._layout.temperatures_c(recording.need_c),
            recording.watts[:, self._layout.slot] / np.float32(1000),
            self._layout.hidden_states(recording.hidden) if with_hidden else {},
        )

    def _recording(self, minutes: int, hidden_minutes: int) -> Recording:
        return Recording(
            np.empty((minutes, self._slots), np.float32),
            np.empty((minutes, self._slots), np.int32),
            np.empty((hidden_minutes, self._start.hidden.shape[1]), np.float32),
        )

    def _trace(
        self, targets: Targets, trial: int, recording: Recording, programme: Programme = NO_PROGRAMME
    ) -> tuple[Floats, Indices, Work]:
        self._check(targets)
        rows = np.zeros((targets.shape[1], len(trace_kernel.TRACE_COLUMNS)))
        tile_w = np.empty((len(rows), len(self._packed.tiles)), np.int64)
        devices, work = _bench(self._layout, self._packed, self._start)
        trace_kernel.trace_trial(
            self._packed, devices, self._start, self._conditions, work, trial,
            np.empty_like(work.status), targets[trial % len(targets)], programme, rows, tile_w, recording,
        )  # fmt: skip
        return rows, tile_w, work

    def _spread(self, targets: Targets, extra: Extra, save: bool, plays: Indices) -> Flags:
        self._check(targets)
        window = extra.window
        added = (window.start, window.stop, round(extra.kw * 1000))
        levels = np.ones((1, len(window)), np.float32) if extra.shares is None else extra.shares
        if window.start < 0 or levels.shape[1] != len(window):
            raise ValueError(f"{levels.shape[1]} shares for the minutes {window}")
        failed = np.zeros((len(plays), 0 if save else targets.shape[1] - window.start), bool)

        def run(bench: tuple[Packed, Work], part: slice) -> None:
            kernel.run_trials(
                self._packed, bench[0], self._start, self._conditions, bench[1], self._saved,
                targets, added, levels, save, plays[part], failed[part],
            )  # fmt: skip

        self._crew.share(
            run, len(plays), self._slots * (window.start if save else failed.shape[1]), self._threads
        )
        return failed

    def _check(self, targets: Targets) -> None:
        """The kernel does not check its indices."""
        if targets.shape[1] > self._minutes:
            raise ValueError(f"targets for {targets.shape[1]} minutes, but weather for only {self._minutes}")


def _bench(layout: Layout, packed: Packed, start: Start) -> tuple[Packed, Work]:
    """One thread's arrays, with room for whatever a trial changes in the devices."""
    devices = packed
    if start.varies:
        rate, tau_min, gain_c = (aligned(layout.slots, np.float32) for _ in range(3))
        devices = devices._replace(rate=rate, tau_min=tau_min, gain_c=gain_c)
    if any(model.peak_power != 1 for model, _ in layout.models()):
        devices = devices._replace(watts=aligned(layout.slots, np.int32))
        devices.watts[:] = packed.watts
    return devices, Work.of(start)


def empty_experiment() -> Experiment:
    """A minute of a fleet of no devices."""
    none = np.empty(0)
    columns: dict[str, Any] = {field.name: none for field in fields(Devices)}
    columns.update(cools=none > 0, ambient=np.arange(0), state=State(none, none, none))
    columns.update(model=none.astype(np.int8), cut=none > 0, own={})
    return Experiment(Devices(**columns), Surroundings.of(np.zeros(1)), 1, PRESETS["paper"], (0,))


def compile_kernel() -> None:
    """Compile the kernel, or load it from numba's cache, by running it."""
    Simulator(empty_experiment()).failures(targets_w(np.zeros(1)), Extra(range(1)), np.arange(1))
    compile_trace_kernel()


def compile_trace_kernel() -> None:
    Simulator(empty_experiment()).trace(targets_w(np.zeros(1)))
