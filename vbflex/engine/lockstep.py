"""Plays that hold a programme, all kept at the same minute, so that a policy can look at them between periods."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from vbflex.engine import held_kernel
from vbflex.engine.devices import Flags, Floats, Indices
from vbflex.engine.held_kernel import Bench
from vbflex.engine.holding import NO_PROGRAMME, Hold
from vbflex.engine.layout import INDOORS, UNMANAGED, Conditions, Start, States, Work, aligned
from vbflex.engine.played import Course, Leg, Legs, Stage
from vbflex.engine.sampling import pool_of, samples_of
from vbflex.engine.simulator import Experiment, empty_experiment, packed_for
from vbflex.engine.surroundings import Surroundings
from vbflex.engine.threads import Crew, thread_count
from vbflex.times import PERIOD_MIN

_OTHER_NOISE = np.uint64(0x5851F42D4C957F2D)


class Moment(NamedTuple):
    minute: int
    stages: list[Stage]  # by play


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
        self._legs = Legs()

    def start(self, plays: int) -> Moment:
        trials = np.arange(min(plays, len(self._conditions.stream)))
        states = self._states(len(trials))
        self._spread(held_kernel.draw_states, self._conditions, 1, (trials,), states)
        stages = [Stage(trial, states, trial) for trial in trials.tolist()]
        return Moment(0, [stages[play % len(stages)] for play in range(plays)])

    def run(
        self, moment: Moment, plays: Indices, programme_kw: Floats, request_kw: Floats, kept: int = 0
    ) -> tuple[Flags, Moment]:
        """The infeasible requests by [play, minute], and where the first `kept` plays end. NaN is no request.

        A trial's plays cost less in one call than apart, since they share its devices and its noise.
        """
        minutes = self._checked(moment, request_kw.shape[1])
        scale = self._kw_per_w[plays % len(self._conditions.stream) % len(self._kw_per_w), None]
        asked_w = np.empty((len(plays), 2, minutes), np.int64)
        asked_w[:, 0] = np.rint(programme_kw / scale)
        asked_w[:, 1] = np.rint(np.nan_to_num(request_kw) / scale)
        asked_w[:, 1][np.isnan(request_kw)] = UNMANAGED

        courses = [
            (moment.stages[play], row.tobytes()) for play, row in zip(plays.tolist(), asked_w, strict=True)
        ]
        legs = self._legs.starting_at(moment.minute)
        new: dict[Course, int] = {}
        for k, course in enumerate(courses):
            if course not in legs or (k < kept and legs[course].end is None):
                new.setdefault(course, k)
        for states, group in _by_states((course[0], k) for course, k in new.items()):
            trials, rows, numbers = group.T
            found = self._play(moment.minute, states, trials, rows, asked_w[numbers], numbers < kept)
            legs.update(zip((courses[k] for k in numbers), found, strict=True))
        played = [legs[course] for course in courses]
        return (
            np.array([leg.failed for leg in played], bool).reshape(request_kw.shape),
            Moment(moment.minute + minutes, [leg.end for leg in played[:kept] if leg.end]),
        )

    def look_ahead(
        self, moment: Moment, minutes: int, expected: Surroundings, most_devices: float = np.inf
    ) -> tuple[Floats, Floats]:
        """What a snapshot of each play would show: the kWh that the indoor devices lack, and by minute the kW that the
        others would consume if left alone in the `expected` weather. It knows nothing of the play's own noise.

        The answers are kept, so the last two arguments must follow from the moment's minute.
        """
        self._checked(moment, minutes)
        known, share = self._conditions, min(1.0, most_devices / self._outdoor_slots)
        conditions = known._replace(
            stream=known.stream ^ _OTHER_NOISE, air_c=expected.air_c, sun_w_m2=expected.sun_w_m2
        )
        new = {stage: k for k, stage in enumerate(moment.stages) if minutes not in stage.seen_ahead}
        for states, group in _by_states(new.items()):
            lacking_wh, outdoors_w = np.zeros(len(group)), np.zeros((len(group), minutes))
            self._spread(
                held_kernel.look_ahead, conditions, minutes // 4, (*group.T[:2], lacking_wh, outdoors_w),
                states, moment.minute, share, self._hold.lean,
            )  # fmt: skip
            scale = self._kw_per_w[group[:, 0] % len(self._kw_per_w)]
            for k, *seen in zip(group[:, 2], lacking_wh * scale, outdoors_w * scale[:, None], strict=True):
                moment.stages[k].seen_ahead[minutes] = seen[0], seen[1]
        lacking_kwh, outdoors_kw = zip(*(stage.seen_ahead[minutes] for stage in moment.stages), strict=True)
        return np.array(lacking_kwh), np.array(outdoors_kw)

    def _play(
        self, minute: int, states: States, trials: Indices, rows: Indices, asked_w: Indices, is_kept: Flags
    ) -> list[Leg]:
        minutes, end_rows = asked_w.shape[2], np.where(is_kept, is_kept.cumsum() - 1, -1)
        ends, failed = self._states(int(is_kept.sum())), np.zeros((len(rows), minutes), bool)
        self._spread(
            held_kernel.run_held, self._conditions, minutes, (trials, rows, end_rows, asked_w, failed),
            states, ends, minute, self._elapsed_min + minute, self._hold,
        )  # fmt: skip
        self._legs.count(minute, ends)
        return [
            Leg(own, Stage(trial, ends, row) if row >= 0 else None)
            for own, trial, row in zip(failed, trials.tolist(), end_rows.tolist(), strict=True)
        ]

    def _spread(
        self,
        entry: Callable[..., None],
        conditions: Conditions,
        minutes: int,
        by_play: tuple[np.ndarray, ...],
        *others: object,
    ) -> None:
        def run(bench: Bench, part: slice) -> None:
            parts = (np.ascontiguousarray(array[part]) for array in by_play)
            entry(self._fleets, self._starts, conditions, bench, *parts, *others)

        self._crew.share(run, len(by_play[0]), self._slots * minutes, thread_count())

    def _checked(self, moment: Moment, minutes: int) -> int:
        """The kernel does not check its indices."""
        if moment.minute + minutes > self._minutes:
            raise ValueError(f"{moment.minute + minutes} minutes asked, but weather for only {self._minutes}")
        return minutes


def _by_states(numbered: Iterable[tuple[Stage, int]]) -> list[tuple[States, Indices]]:
    """For each array that these stages lie in: their trials, rows and numbers. A trial's come together, while its
    sample is in cache."""
    groups: dict[int, tuple[States, list[tuple[int, int, int]]]] = {}
    for stage, number in numbered:
        groups.setdefault(id(stage.states), (stage.states, []))[1].append((stage.trial, stage.row, number))
    return [(states, np.array(sorted(members))) for states, members in groups.values()]


def _bench(start: Start) -> Bench:
    return Bench(
        Work.of(start, PERIOD_MIN),
        *(aligned(len(start.rest), kind) for kind in (*[np.float32] * 3, np.int32)),
    )


def compile_held_kernel() -> None:
    """Like `compile_kernel`."""
    experiment = empty_experiment()
    fleet = Lockstep(experiment, NO_PROGRAMME.hold, 0, 1)
    fleet.run(moment := fleet.start(1), np.arange(1), np.zeros((1, 1)), np.zeros((1, 1)))
    fleet.look_ahead(moment, 1, experiment.surroundings)
