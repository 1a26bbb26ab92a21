"""Plays that hold a programme, all kept at the same minute, so that a policy can look at them between periods."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from vbflex.engine import held_kernel
from vbflex.engine.devices import Flags, Floats, Indices
from vbflex.engine.held_kernel import Bench
from vbflex.engine.holding import NO_PROGRAMME, Hold
from vbflex.engine.layout import INDOORS, UNMANAGED, Start, States, Work, aligned
from vbflex.engine.sampling import pool_of, samples_of
from vbflex.engine.simulator import Experiment, empty_experiment, packed_for
from vbflex.engine.surroundings import Surroundings
from vbflex.engine.threads import Crew, thread_count

_OTHER_NOISE = np.uint64(0x5851F42D4C957F2D)


class Moment(NamedTuple):
    minute: int
    states: States


class Lockstep:
    """Play p is of trial p % trials. Powers are the whole fleet's, though a large one is simulated by samples."""

    def __init__(self, experiment: Experiment, hold: Hold, elapsed_min: int, sample: int) -> None:
        """`elapsed_min` of a period have passed at the experiment's first minute. A `sample` has so many devices."""
        rng = np.random.default_rng(np.random.SeedSequence(experiment.seed).spawn(5)[-1])
        pooled = replace(experiment, devices=pool_of(experiment.devices, rng))
        self._conditions, self._hold, self._elapsed_min = experiment.conditions(), hold, elapsed_min
        packed = packed_for(pooled, experiment.surroundings.profile_hours)
        self._fleets, self._starts, rated_kw = samples_of(*packed, experiment.trials, sample, rng)
        self._kw_per_w = experiment.devices.rated_power_kw.sum() / rated_kw.clip(min=1e-9) / 1000 + 1e-12
        outdoors = (pooled.devices.ambient != INDOORS).mean() if len(pooled.devices) else 0
        self._slots, self._minutes = self._fleets.rate.shape[1], experiment.surroundings.minutes
        self._outdoor_slots = max(1.0, outdoors * self._slots)
        start = self._starts._replace(rest=self._starts.rest[0], relay=self._starts.relay[0])
        self._crew, self._states = Crew(partial(_bench, start)), partial(States.empty, like=Work.of(start))

    def start(self, plays: int) -> Moment:
        states = self._states(plays)
        self._spread(held_kernel.draw_states, self._conditions, np.arange(plays), 1, (), states)
        return Moment(0, states)

    def run(
        self, moment: Moment, plays: Indices, programme_kw: Floats, request_kw: Floats, keep: bool = False
    ) -> tuple[Flags, Moment]:
        """The infeasible requests by [play, minute], and with `keep` where the plays end. NaN is no request."""
        minutes = self._checked(moment, request_kw.shape[1])
        scale = self._kw_per_w[plays % len(self._conditions.stream) % len(self._kw_per_w), None]
        programme_w = np.rint(np.broadcast_to(programme_kw / scale, request_kw.shape)).astype(
            np.int64, order="C"
        )
        request_w = np.where(
            np.isnan(request_kw), UNMANAGED, np.rint(np.nan_to_num(request_kw) / scale).astype(int)
        )
        failed, into = np.zeros(request_kw.shape, bool), self._states(len(moment.states.status) * keep)
        self._spread(
            held_kernel.run_held, self._conditions, plays, minutes,
            (programme_w, np.ascontiguousarray(request_w), failed),
            moment.states, into, moment.minute, self._elapsed_min + moment.minute, self._hold,
        )  # fmt: skip
        return failed, Moment(moment.minute + minutes, into)

    def look_ahead(
        self, moment: Moment, minutes: int, expected: Surroundings, most_devices: float = np.inf
    ) -> tuple[Floats, Floats]:
        """What a snapshot of each play would show: the kWh that the indoor devices lack, and by minute the kW that the
        others would consume if left alone in the `expected` weather. It knows nothing of the play's own noise."""
        plays, known = np.arange(len(moment.states.status)), self._conditions
        conditions = known._replace(
            stream=known.stream ^ _OTHER_NOISE, air_c=expected.air_c, sun_w_m2=expected.sun_w_m2
        )
        lacking_wh, outdoors_w = np.zeros(len(plays)), np.zeros((len(plays), self._checked(moment, minutes)))
        self._spread(
            held_kernel.look_ahead, conditions, plays, minutes // 4, (lacking_wh, outdoors_w),
            moment.states, moment.minute, min(1.0, most_devices / self._outdoor_slots), self._hold.lean,
        )  # fmt: skip
        scale = self._kw_per_w[plays % len(known.stream) % len(self._kw_per_w)]
        return lacking_wh * scale, outdoors_w * scale[:, None]

    def _spread(
        self,
        entry: Callable[..., None],
        conditions: object,
        plays: Indices,
        minutes: int,
        by_play: tuple[np.ndarray, ...],
        *others: object,
    ) -> None:
        def run(bench: Bench, part: slice) -> None:
            parts = (array[part] for array in by_play)
            entry(self._fleets, self._starts, conditions, bench, plays[part], *parts, *others)

        self._crew.share(run, len(plays), self._slots * minutes, thread_count())

    def _checked(self, moment: Moment, minutes: int) -> int:
        """The kernel does not check its indices."""
        if moment.minute + minutes > self._minutes:
            raise ValueError(f"{moment.minute + minutes} minutes asked, but weather for only {self._minutes}")
        return minutes


def _bench(start: Start) -> Bench:
    return Bench(Work.of(start), *(aligned(len(start.rest), kind) for kind in (*[np.float32] * 3, np.int32)))


def compile_held_kernel() -> None:
    """Like `compile_kernel`."""
    experiment = empty_experiment()
    fleet = Lockstep(experiment, NO_PROGRAMME.hold, 0, 1)
    fleet.run(moment := fleet.start(1), np.arange(1), np.zeros((1, 1)), np.zeros((1, 1)))
    fleet.look_ahead(moment, 1, experiment.surroundings)
