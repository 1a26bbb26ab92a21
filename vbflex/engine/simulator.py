"""Runs a fleet's trials on this machine's cores."""

import copy
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from vbflex.engine import kernel
from vbflex.engine.assumptions import PRESETS, Assumptions
from vbflex.engine.devices import Devices, Floats, Indices, State
from vbflex.engine.layout import UNMANAGED, Checkpoints, Conditions, Packed, Work, aligned, pack
from vbflex.engine.threads import pool, thread_count

Targets = NDArray[np.int64]
"""The fleet's consumption in watts by [trial, minute], or in one row for all trials. See `targets_w`."""

CHECKPOINT_BYTES = 700 << 20  # trials that do not fit are simulated again from the snapshot
_BYTES_PER_SLOT = 5
_BRANCH_BYTES = 256 << 20
_WORTH_A_THREAD = 400_000  # device-steps


def targets_w(consumption_kw: Floats) -> Targets:
    """Targets from baseline plus request in kW, NaN where the fleet is left to its thermostats."""
    watts = np.round(np.atleast_2d(consumption_kw) * 1000)
    return np.where(np.isnan(watts), UNMANAGED, np.nan_to_num(watts).astype(np.int64))


@dataclass(frozen=True, eq=False)
class Experiment:
    """A fleet and the random futures in which it is tried.

    `ambient_c` is indexed by [trial, ambient, minute], and has one trial if all share the weather. `seed`
    is any sequence of non-negative integers; experiments with different seeds share no noise.
    """

    devices: Devices
    ambient_c: NDArray[np.float32]
    trials: int
    assumptions: Assumptions
    seed: tuple[int, ...]

    def conditions(self) -> Conditions:
        assumed = self.assumptions
        noise, outages, errors = np.random.SeedSequence(self.seed).spawn(3)
        outage = np.random.default_rng(outages).random(self.trials) < assumed.outage_probability
        silent = 1 - (1 - assumed.silent_share) * (1 - outage * assumed.outage_share)
        shared = (
            np.random.default_rng(errors).standard_normal((self.trials, 2)) * assumed.parameter_error / 2**0.5
        )
        return Conditions(
            noise.generate_state(self.trials, np.uint64).astype(np.uint64),
            np.array(
                self.ambient_c, np.float32, order="C", copy=None if self.ambient_c.flags.writeable else True
            ),
            silent.astype(np.float32),
            shared.astype(np.float32),
        )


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
    end: State


class Trials(Protocol):
    """An experiment ready to run, on this machine or on many."""

    def first_failures(self, targets: Targets, window: range, extra_kw: float, trials: Indices) -> Indices:
        """Each trial's first infeasible minute, or `NEVER`, with `extra_kw` added to the targets in the window."""

    def checkpoint(self, targets: Targets, minute: int, trials: Indices) -> None:
        """Run trials up to `minute` and keep them there. It saves later work and changes no result."""


Backend = Callable[[Experiment], AbstractContextManager[Trials]]
"""Where trials run. Every backend gives the same results."""


@contextmanager
def on_this_machine(experiment: Experiment) -> Iterator[Trials]:
    yield Simulator(experiment)


class Simulator:
    """`Trials` on this machine. `first_failures` may be called from several threads at once."""

    def __init__(self, experiment: Experiment, threads: int | None = None) -> None:
        assumed, devices = experiment.assumptions, experiment.devices
        # Half of the assumed variance is common to the fleet, since a wrong catalogue value is wrong
        # everywhere.
        own_error = np.hypot(devices.parameter_error, assumed.parameter_error / 2**0.5)
        self._devices, self._threads = devices, threads or thread_count()
        self._conditions = experiment.conditions()
        self._packed, self._start, self._slot = pack(
            replace(devices, parameter_error=own_error),
            on_by_duty=assumed.realistic,
            varies=bool(self._conditions.silent_share.any()),
        )
        self._slots, self._minutes = len(self._packed.watts), experiment.ambient_c.shape[2]
        rows = min(
            experiment.trials, CHECKPOINT_BYTES // (_BYTES_PER_SLOT * self._slots + 8 * self._minutes + 1)
        )
        self._saved = Checkpoints(
            row=np.full(experiment.trials, -1),
            minute=np.zeros(rows, np.int64),
            failed_at=np.zeros(rows, np.int64),
            need_c=np.empty((rows, self._slots), np.float32),
            status=np.empty((rows, self._slots), np.uint8),
            target_w=np.empty((rows, self._minutes), np.int64),
        )
        self._idle: list[tuple[Packed, Work]] = []
        self._lock = threading.Lock()

    def first_failures(self, targets: Targets, window: range, extra_kw: float, trials: Indices) -> Indices:
        extra = (window.start, window.stop, round(extra_kw * 1000))
        return self._spread(targets, extra, False, trials)

    def checkpoint(self, targets: Targets, minute: int, trials: Indices) -> None:
        row = self._saved.row
        with self._lock:
            used = int(row.max()) + 1
            newcomers = trials[row[trials] < 0][: len(self._saved.minute) - used]
            row[newcomers] = used + np.arange(len(newcomers))
        self._spread(targets, (minute, minute, 0), True, trials[row[trials] >= 0])

    def branch(self) -> "Simulator | None":
        """A simulator for one thread, whose checkpoints stay as they are now. None if copying them costs too much."""
        saved = self._saved
        if self._threads == 1 or sum(array.nbytes for array in saved) * self._threads > _BRANCH_BYTES:
            return None
        branch = copy.copy(self)
        branch._threads, branch._saved = 1, copy.deepcopy(saved)
        return branch

    def neediness(self) -> Indices:
        """For each trial's checkpoint, how far its devices are from satisfied, weighted by their power.

        A needy fleet finds it hard to consume less, and a satisfied one to consume more. Zero without a checkpoint.
        """
        row, weight = self._saved.row, (self._packed.watts / self._packed.band_c).astype(np.float32)
        kept = self._saved.need_c[: row.max() + 1]
        parts = np.array_split(kept, 1 + kept.size // 1_000_000)
        sums = np.concatenate([*((part * weight).astype(np.int64).sum(axis=1) for part in parts), [0]])
        return np.asarray(sums[row])

    def trace(self, targets: Targets) -> Trace:
        """Follow the targets through the first trial, as far as the fleet can."""
        self._check(targets)
        rows = np.empty((targets.shape[1], len(kernel.TRACE_COLUMNS)))
        tiles = self._packed.tiles
        tile_w = np.empty((len(rows), len(tiles)), np.int64)
        devices, work = self._workbench()
        was_on = np.empty_like(work.status)
        kernel.trace_trial(
            self._packed, devices, self._start, self._conditions, work, was_on, targets[0], rows, tile_w
        )
        rest, is_on = np.divmod(work.status[self._slot].astype(np.float64), 2)
        temperature_c = self._devices.setpoint_c + self._devices.sign * work.need_c[self._slot]
        end = State(temperature_c, is_on, np.ceil(self._devices.min_dwell_min) - rest)
        uncontrolled, lower, upper = rows[:, :3].T / 1000
        by_group = {
            (int(ambient), bool(sign > 0)): tile_w[:, (tiles[:, 2] == ambient) & (tiles[:, 3] == sign)].sum(
                axis=1
            )
            / 1000
            for ambient, sign in np.unique(tiles[:, 2:], axis=0)
        }
        consumed = tile_w.sum(axis=1) / 1000
        return Trace(
            uncontrolled, lower, upper, consumed, by_group, rows[:, 3].astype(np.int64), rows[:, 4], end
        )

    def _spread(self, targets: Targets, extra: tuple[int, int, int], save: bool, trials: Indices) -> Indices:
        self._check(targets)
        failed_at = np.empty(len(trials), np.int64)

        def run(part: slice) -> None:
            with self._lock:
                devices, work = self._idle.pop() if self._idle else self._workbench()
            kernel.run_trials(
                self._packed, devices, self._start, self._conditions, work, self._saved,
                targets, extra, save, trials[part], failed_at[part],
            )  # fmt: skip
            self._idle.append((devices, work))

        effort = len(trials) * self._slots * (extra[0] if save else targets.shape[1] - extra[0])
        parts = max(1, min(self._threads, len(trials), effort // _WORTH_A_THREAD))
        shares = [slice(k * len(trials) // parts, (k + 1) * len(trials) // parts) for k in range(parts)]
        others = [pool("trials", self._threads).submit(run, share) for share in shares[1:]]
        run(shares[0])
        for other in others:
            other.result()
        return failed_at

    def _workbench(self) -> tuple[Packed, Work]:
        devices = self._packed
        if self._start.varies:
            rate, tau_min, gain_c = (aligned(self._slots, np.float32) for _ in range(3))
            devices = devices._replace(rate=rate, tau_min=tau_min, gain_c=gain_c)
        return devices, Work.of(self._slots)

    def _check(self, targets: Targets) -> None:
        """The kernel does not check its indices."""
        if targets.shape[1] > self._minutes:
            raise ValueError(f"targets for {targets.shape[1]} minutes, but weather for only {self._minutes}")


def compile_kernel() -> None:
    """Compile the kernel, or load it from numba's cache, by running it on a fleet of no devices."""
    none = np.empty(0)
    columns: dict[str, Any] = {field.name: none for field in fields(Devices)}
    columns.update(cools=none > 0, ambient=np.arange(0), state=State(none, none, none))
    devices = Devices(**columns)
    simulator = Simulator(Experiment(devices, np.zeros((1, 1, 1), np.float32), 1, PRESETS["paper"], (0,)))
    simulator.first_failures(targets_w(np.zeros(1)), range(1), 0.0, np.arange(1))
    simulator.trace(targets_w(np.zeros(1)))
