"""The trials of a fleet that holds a programme, a period at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from vbflex.engine.confidence import trials_and_failures
from vbflex.engine.devices import Flags, Floats, Indices
from vbflex.engine.lockstep import Lockstep, Moment
from vbflex.flexibility.held.nominating import LARGEST_SAMPLE, Nominator
from vbflex.flexibility.held.signals import HOUR, minute_signal
from vbflex.flexibility.obligations import Obligation, called_kw
from vbflex.flexibility.outlook import ACTIVATION_STREAM, Outlook
from vbflex.flexibility.patterns import PLAYS, Patterns
from vbflex.markets.terms import Direction
from vbflex.times import PERIOD, PERIOD_MIN, floor_time, minutes_between

Failures = dict[str, Flags]
"""By key, whether each of the trials that were asked fails."""

_DEVICES_IN_ALL_PLAYS, _SMALLEST_SAMPLE = 960_000, 960


@dataclass(frozen=True, eq=False)
class Place:
    """The plays at the start of a period, or at the snapshot."""

    start: datetime
    moment: Moment
    programme_kw: Floats  # by [play, period], for this period and those after it that are fixed


class _Requests(NamedTuple):
    """What some plays are asked in one period, by [play, minute]. They are so many `rounds` of the same trials."""

    plays: Indices
    programme_kw: Floats
    request_kw: Floats  # NaN where nothing is called
    judged: dict[str, Flags]  # by key, where a bid must be delivered
    rounds: int


class Walk:
    """Where an activation history covers a bid, each trial calls it as a stretch of that history did. It is also called
    in full in each trial, on a branch that goes no further. Any other bid follows the cautious `Patterns`."""

    def __init__(
        self, outlook: Outlook, bids: Sequence[Obligation], trials: int | None = None, rough: bool = False
    ) -> None:
        """`bids` are all that may get a volume. With `trials`, only the first so many are played."""
        self.outlook, self._holding = outlook, outlook.held
        self.trials = trials or trials_and_failures(outlook.assumptions)[0]
        self._first, self.end = floor_time(outlook.origin, PERIOD), floor_time(outlook.end, PERIOD)
        self._patterns = Patterns(self.trials, (*outlook.seed, ACTIVATION_STREAM))
        self._plays = self.trials * (1 if all(o.calls or self.has_history(o) for o in bids) else PLAYS)
        sample = (
            _SMALLEST_SAMPLE
            if rough
            else np.clip(_DEVICES_IN_ALL_PLAYS // self._plays, _SMALLEST_SAMPLE, LARGEST_SAMPLE)
        )
        experiment = replace(outlook.experiment(), trials=self.trials)
        self._fleet = Lockstep(
            experiment, self._holding.policy.hold, -outlook.minute_of(self._first), int(sample)
        )
        self._signal = cache(partial(_draw_signal, outlook, self.trials))

    def has_history(self, bid: Obligation) -> bool:
        return bid.both_ways and self._holding.reserve_used is not None

    @cached_property
    def beginning(self) -> Place:
        place = Place(self._first, self._fleet.start(self._plays), np.empty((self._plays, 0)))
        for _ in range(self._holding.policy.lag_periods + 1):
            place = self._extended(place)
        return place

    def reach(self, start: datetime, standing: Sequence[Obligation], place: Place | None = None) -> Place:
        place = place or self.beginning
        while place.start < start:
            every = self._requests(place, standing, np.arange(self._plays))
            place = self.after(place, self._play(place, [every], keep=True)[1])
        return place

    def step(self, place: Place, standing: Sequence[Obligation]) -> tuple[Failures, Moment]:
        """Try one period on all trials. The moment is its end, for `after`."""
        asked = [self._requests(place, standing, np.arange(self._plays))]
        for direction in Direction:
            asked += self._branch(place, standing, np.arange(self.trials), direction)
        return self._play(place, asked, keep=True)

    def after(self, place: Place, moment: Moment) -> Place:
        return self._extended(Place(place.start + PERIOD, moment, place.programme_kw[:, 1:]))

    def fails(self, place: Place, standing: Sequence[Obligation], bid: Obligation, trials: Indices) -> Flags:
        """Whether these trials fail one more bid, which starts here."""
        plays, both = (trials + np.arange(0, self._plays, self.trials)[:, None]).ravel(), [*standing, bid]
        own, failed = self._requests(place, both, plays, bid.minutes), np.zeros(len(trials), bool)
        for asked in (own, *self._branch(place, both, trials, bid.direction)):
            judged = {key: minutes for key, minutes in asked.judged.items() if key == bid.key}
            failed |= self._play(place, [asked._replace(judged=judged)])[0].get(bid.key, False)
        return failed

    @cached_property
    def _nominator(self) -> Nominator:
        return Nominator(self.outlook, self._holding.policy, self._fleet, self.trials)

    def _extended(self, place: Place) -> Place:
        """With the programme of one more period."""
        start = place.start + place.programme_kw.shape[1] * PERIOD
        if start >= self.end:
            return place
        if start < self._holding.open_from:
            next_kw = np.full(self._plays, self.outlook.baseline_kw[max(self.outlook.minute_of(start), 0)])
        else:
            next_kw = self._nominator(place.moment, place.programme_kw)
        return replace(place, programme_kw=np.column_stack([place.programme_kw, next_kw]))

    def _branch(
        self, place: Place, standing: Sequence[Obligation], trials: Indices, direction: Direction
    ) -> list[_Requests]:
        """The full call in this direction, if the period has a bid that needs one."""
        if not any(
            o.start == place.start and o.direction is direction and self._is_drawn(o) for o in standing
        ):
            return []
        plays = (
            self._patterns.full_plays(place.start, direction)[trials] if self._plays > self.trials else trials
        )
        return [self._requests(place, standing, plays, in_full=direction)]

    def _is_drawn(self, bid: Obligation) -> bool:
        return bool(bid.volume_kw) and not bid.calls and self.has_history(bid)

    def _play(self, place: Place, asked: Sequence[_Requests], keep: bool = False) -> tuple[Failures, Moment]:
        """With `keep`, the moment is where the first requests lead. Other plays are only run if they judge a bid."""
        kept, ends = len(asked[0].plays) * keep, np.cumsum([len(one.plays) for one in asked])
        plays, programme_kw, request_kw = (
            np.concatenate(parts) for parts in zip(*(a[:3] for a in asked), strict=True)
        )
        needed, failed = np.arange(len(plays)) < kept, np.zeros(request_kw.shape, bool)
        for one, own_plays in zip(asked, np.split(needed, ends[:-1]), strict=True):
            for judged in one.judged.values():
                own_plays |= judged.any(axis=1)
        failed[needed], moment = self._fleet.run(
            place.moment, plays[needed], programme_kw[needed], request_kw[needed], kept
        )
        failures: Failures = {}
        for one, own_failed in zip(asked, np.split(failed, ends[:-1]), strict=True):
            for key, judged in one.judged.items():
                by_trial = (own_failed & judged).any(axis=1).reshape(one.rounds, -1).any(axis=0)
                failures[key] = np.asarray(by_trial | failures.get(key, False))
        return failures, moment

    def _requests(
        self,
        place: Place,
        standing: Sequence[Obligation],
        plays: Indices,
        minutes: int = PERIOD_MIN,
        in_full: Direction | None = None,
    ) -> _Requests:
        """`plays` are the same trials for each play in turn, or with `in_full` one play of each."""
        first, since = place.moment.minute, self.outlook.minute_of(place.start)
        window = np.arange(first, since + minutes)
        live = [
            o
            for o in standing
            if (o.volume_kw or o.calls)
            and o.end > place.start
            and self.outlook.minute_of(o.start) < since + minutes
        ]
        request_kw, called, judged = (
            np.zeros((len(plays), len(window))),
            np.zeros((len(plays), len(window)), bool),
            {},
        )
        for o in live:
            own_kw, judged[o.key] = self._calls(o, live, plays, window, in_full)
            request_kw, called = request_kw + np.nan_to_num(own_kw), called | ~np.isnan(own_kw)
        unmodelled_kw = self.outlook.unmodelled_kw[:, window]
        programme_kw = place.programme_kw[plays][:, (window - since) // PERIOD_MIN]
        programme_kw -= unmodelled_kw[plays % self.trials % len(unmodelled_kw)]
        rounds = 1 if in_full else self._plays // self.trials
        return _Requests(plays, programme_kw, np.where(called, request_kw, np.nan), judged, rounds)

    def _calls(
        self,
        bid: Obligation,
        live: Sequence[Obligation],
        plays: Indices,
        window: Indices,
        in_full: Direction | None,
    ) -> tuple[Floats, Flags]:
        """By [play, minute]: the deviation that a bid asks for, NaN where it is idle, and where it is judged."""
        if bid.calls:
            calls = ((bid.direction, call) for call in bid.calls)
            known_kw = called_kw(calls, self.outlook.origin, int(window[-1]) + 1)[None, window]
            return known_kw, ~np.isnan(known_kw)
        if not self.has_history(bid):
            peers = [replace(o, links=()) for o in live if o.start == bid.start]
            shares = self._patterns.shares(peers)[bid.key][plays]
        elif in_full:
            shares = np.full((1, PERIOD_MIN), np.float32(bid.direction is in_full))
        else:
            hour = floor_time(bid.start, HOUR)
            signal = self._signal(hour)[plays % self.trials, minutes_between(hour, bid.start) :][
                :, :PERIOD_MIN
            ]
            shares = (bid.direction.sign * signal).clip(min=0)
        own = window - self.outlook.minute_of(bid.start)
        shares = np.where((own >= 0) & (own < bid.minutes), shares[:, own.clip(0, bid.minutes - 1)], 0)
        asked_kw = np.where(shares > 0, np.float64(bid.direction.sign * bid.volume_kw) * shares, np.nan)
        return asked_kw, shares > 0 if self.has_history(bid) else shares == 1


def _draw_signal(outlook: Outlook, trials: int, hour: datetime) -> Floats:
    used, number = np.asarray(outlook.held.reserve_used), (hour - floor_time(outlook.origin, HOUR)) // HOUR
    rng = np.random.default_rng((*outlook.seed, ACTIVATION_STREAM, int(hour.timestamp()) % 2**32))
    return minute_signal(used[:trials, max(number, 0)], rng)
