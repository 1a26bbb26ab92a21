"""Turns readings, which come at any time or not at all, into each minute's consumption."""

from collections.abc import Iterator
from math import isnan
from typing import NamedTuple

import numpy as np

from vbflex.engine.devices import Flags, Floats
from vbflex.times import PERIOD_MIN

LAG_MIN = 6  # a minute stays open for so long, for the readings that bridge a gap
BRIDGED_S = 60 * LAG_MIN

_OPEN = LAG_MIN + 3
_MOST_TIMES_RATED, _COUNTER_SLACK_KWH = 3, 0.1


class ClosedMinute(NamedTuple):
    """The sum and the coverage are of the counted devices. The arrays are by device, and NaN where it was not read."""

    minute: int  # in Unix minutes
    metered_kw: float
    coverage: float
    estimate: tuple[float, float]  # with what the controller expected of those that were not read
    temperature_c: np.ndarray  # as the minute began
    power_kw: np.ndarray


class Meter:
    """Power is integrated from one reading to the next. Where a device has an energy counter, that has the last word,
    so a reading that is lost or repeated changes no total. Energies are in kW times minutes."""

    def __init__(self, rated_kw: Floats, now_s: float) -> None:
        count = len(rated_kw)
        self._rated_kw = rated_kw
        self.shares = np.full(
            (count, 2), 1 / count
        )  # of the power that a period counts, by [device, period % 2]
        self.first = int(now_s // 60) + 2  # the oldest open minute; every device has been read before it
        self.read_s, self.power_kw, self.temperature_c = np.full((3, count), np.nan)
        self.counter_s, self.counter_kwh = np.full((2, count), np.nan)
        self.since_counter = np.zeros(count)
        # By [device, minute % _OPEN].
        self.energy, self.covered_s, self.expected = np.zeros((3, count, _OPEN), np.float32)
        self.first_c = np.full((count, _OPEN), np.nan, np.float32)
        # By minute % _OPEN, for the counted devices.
        self.correction, self.expected_s = np.zeros((2, _OPEN))
        self._spans: list[tuple[float, ...]] = []

    def shares_in(self, minute: int) -> Floats:
        return self.shares[:, minute // PERIOD_MIN % 2]

    def counted_in(self, minute: int) -> Flags:
        return np.asarray(self.shares_in(minute) > 0)

    def take(
        self, i: int, at_s: float, power_kw: float, counter_kwh: float, temperature_c: float, held: bool
    ) -> float:
        """One device's reading. With `held`, its last power lasted until now.

        Returns the mean power by which its counter has outrun its readings.
        """
        last_s, last_kw = float(self.read_s[i]), float(self.power_kw[i])
        if at_s < last_s:
            return 0.0
        since_s, counted = float(self.counter_s[i]), 60 * (counter_kwh - float(self.counter_kwh[i]))
        most = _MOST_TIMES_RATED * float(self._rated_kw[i]) * (at_s - since_s) / 60 + 60 * _COUNTER_SLACK_KWH
        counts, unseen = 0 <= counted <= most and at_s > since_s, 0.0  # else it was reset, or is absent
        if at_s - last_s <= BRIDGED_S and not isnan(last_kw + power_kw):
            span_s, switch_s = at_s - last_s, at_s if held else (last_s + at_s) / 2
            if counts and not held and since_s == last_s and abs(power_kw - last_kw) > power_kw / 10 + 1e-3:
                switch_s = last_s + min(
                    max((60 * counted - power_kw * span_s) / (last_kw - power_kw), 0), span_s
                )
            self.since_counter[i] += (last_kw * (switch_s - last_s) + power_kw * (at_s - switch_s)) / 60
            unseen = counted - float(self.since_counter[i]) if counts else 0.0
            last_c = float(self.temperature_c[i])
            self._spans.append(
                (i, last_s, switch_s, at_s, last_kw, power_kw, last_c, last_c if held else temperature_c, unseen,
                 since_s if counts else last_s)
            )  # fmt: skip
        else:
            self.counter_kwh[i] = np.nan
        self.read_s[i], self.power_kw[i], self.temperature_c[i] = at_s, power_kw, temperature_c
        if not isnan(counter_kwh):
            self.counter_s[i], self.counter_kwh[i], self.since_counter[i] = at_s, counter_kwh, 0.0
        return 60 * unseen / (at_s - since_s) if unseen else 0.0

    def expect(self, first_s: float, end_s: float, power_kw: Floats) -> None:
        """What the controller took each device to draw. It stands in until the readings come."""
        for minute in range(
            max(int(first_s // 60), self.first), min(int(end_s // 60) + 1, self.first + _OPEN)
        ):
            seconds = min(end_s, 60 * minute + 60) - max(first_s, 60 * minute)
            self.expected[:, minute % _OPEN] += power_kw * (seconds / 60)
            self.expected_s[minute % _OPEN] += seconds

    def estimate(self, minute: int) -> tuple[float, float]:
        """For an open minute: the counted devices' energy so far, and for how much of the minute that is."""
        self.gather()
        slot = minute % _OPEN
        if not (self.first <= minute < self.first + _OPEN and (seconds := self.expected_s[slot])):
            return 0.0, 0.0
        unread = (1 - self.covered_s[:, slot] / seconds).clip(min=0)
        own = (
            self.energy[:, slot] * (seconds / self.covered_s[:, slot].clip(min=seconds))
            + unread * self.expected[:, slot]
        )
        return float(own[self.counted_in(minute)].sum(dtype=np.float64) + self.correction[slot]), float(
            seconds / 60
        )

    def by_device(self, minute: int) -> tuple[np.ndarray, np.ndarray]:
        """The temperature as an open minute began, and the mean power where all of it has been read."""
        slot = minute % _OPEN
        whole = self.covered_s[:, slot] > 59.5
        return self.first_c[:, slot].copy(), np.where(whole, self.energy[:, slot], np.nan)

    def close(self, now_s: float) -> Iterator[ClosedMinute]:
        """The minutes whose time is up."""
        self.gather()
        due = int(now_s // 60) - LAG_MIN
        for minute in range(self.first, min(due, self.first + _OPEN)):
            slot = minute % _OPEN
            energy = self.energy[self.counted_in(minute), slot].sum(dtype=np.float64) + self.correction[slot]
            yield ClosedMinute(
                minute,
                round(max(float(energy), 0.0), 3),
                round(min(float(self.shares_in(minute) @ self.covered_s[:, slot]) / 60, 1.0), 4),
                self.estimate(minute),
                *self.by_device(minute),
            )
            self.energy[:, slot] = self.covered_s[:, slot] = self.expected[:, slot] = 0
            self.first_c[:, slot], self.correction[slot], self.expected_s[slot] = np.nan, 0, 0
            self.first = minute + 1
        self.first = max(self.first, due)

    def gather(self) -> None:
        """Lay the spans between readings to their minutes."""
        if not self._spans:
            return
        spans, self._spans = np.array(self._spans), []
        low, high = int(spans[:, [1, 9]].min() // 60), int(spans[:, 3].max() // 60)
        for minute in range(max(low, self.first), min(high + 1, self.first + _OPEN)):
            opens, closes, slot = 60.0 * minute, 60.0 * minute + 60, minute % _OPEN
            some = spans[(spans[:, [1, 9]].min(axis=1) < closes) & (spans[:, 3] >= opens)]
            device, last_s, switch_s, at_s, last_kw, power_kw, last_c, now_c, unseen, since_s = some.T
            device = device.astype(np.int64)
            before_s, after_s, counted_s = (
                end.clip(opens, closes) - first.clip(opens, closes)
                for first, end in ((last_s, switch_s), (switch_s, at_s), (since_s, at_s))
            )
            np.add.at(
                self.energy[:, slot],
                device,
                ((last_kw * before_s + power_kw * after_s) / 60).astype(np.float32),
            )
            np.add.at(self.covered_s[:, slot], device, (before_s + after_s).astype(np.float32))
            spread = unseen * counted_s / (at_s - since_s).clip(min=1e-9)
            self.correction[slot] += spread[self.counted_in(minute)[device]].sum()
            across: Flags = (last_s <= opens) & (opens < at_s)
            share = (opens - last_s[across]) / (at_s - last_s)[across]
            self.first_c[device[across], slot] = last_c[across] + share * (now_c - last_c)[across]
