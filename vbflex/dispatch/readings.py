"""What each device last said. A message that cannot be used is counted and dropped."""

import zlib
from collections import Counter
from collections.abc import Sequence
from math import isnan, nan

import numpy as np

from vbflex.dispatch.broker import Arrival
from vbflex.dispatch.dialects import DIALECTS, route
from vbflex.dispatch.dialects.interface import MALFORMED, Report
from vbflex.dispatch.leases import Leases
from vbflex.dispatch.link import Link
from vbflex.dispatch.metering import BRIDGED_S, Meter
from vbflex.engine.devices import Flags, Floats, Indices
from vbflex.flexibility.control import RUNNING_SHARE

SILENT_AFTER_S = 210  # two reports in a row may be lost
OLDEST_S, FASTEST_S = 150, 60  # how far a device's stamp may lie behind and ahead of our clock

_ZONES_S = (0.0, 3600.0, 7200.0)  # that a clock in Spain may keep
_POLL_EVERY_S = 600
_MOST_TIMES_RATED = 10
_METER_NOISE_KW = -0.02


def zone_of(stamp_s: float, now_s: float) -> float:
    """The offset that makes a time without one nearest to now."""
    return min(_ZONES_S, key=lambda zone_s: abs(stamp_s - zone_s - now_s))


class Readings:
    def __init__(
        self, ids: Sequence[str], rated_kw: Floats, meter: Meter, leases: Leases, link: Link
    ) -> None:
        count = len(ids)
        self._places, self._rated_kw = {name: i for i, name in enumerate(ids)}, rated_kw
        self._meter, self._leases, self._link = meter, leases, link
        self.dialect, self.digest = np.full(count, -1, np.int8), np.zeros(count, np.uint32)
        # When it last spoke, gave its state, first gave that state, sent its regular report and said everything.
        self.stamp_s, self.state_s, self.changed_s, self.regular_s, self.whole_s = np.zeros((5, count))
        self.polled_s, self.zone_s = np.zeros((2, count))
        self.temperature_c, self.power_kw, self.is_on, self.ambient_c = np.full((4, count), nan)
        self.offline, self.runs, self.asked = np.zeros((3, count), bool)

    def take(self, arrival: Arrival, dropped: Counter[str]) -> None:
        if fault := self._take(arrival):
            dropped[fault] += 1

    def heard(self, now_s: float) -> Flags:
        return np.asarray((now_s - self.state_s <= SILENT_AFTER_S) & ~self.offline)

    def behind_relays(self) -> Flags:
        return np.asarray(np.array([dialect.relay for dialect in DIALECTS] + [False])[self.dialect])

    def unsure(self) -> Flags:
        """The devices that report only changes, and of which one may have been missed."""
        return np.asarray(self._polled() & (self.whole_s == 0))

    def ask_again(self, some: Flags, since_s: float) -> Flags:
        """Of these, those that report only changes and have not said everything since. They will be asked to."""
        self.asked |= (stale := some & self._polled() & (self.whole_s < since_s))
        return np.asarray(stale)

    def to_poll(self, now_s: float) -> Indices:
        """A device that reports only changes is asked for everything now and then, since a change may be lost."""
        every_s = _POLL_EVERY_S * (0.5 + np.arange(len(self.asked)) % 16 / 16)
        due = self._polled() & ~self.offline & (self.asked | (now_s - self.whole_s > every_s))
        due &= now_s - self.polled_s > np.where(self.heard(now_s), 50, every_s)
        self.polled_s[due], self.asked[:] = now_s, False
        return np.flatnonzero(due)

    def miss_reports(self) -> None:
        """We have not been listening. So the next gaps are no loss, and a change may have gone unheard."""
        self.regular_s[:] = self.whole_s[:] = self.polled_s[:] = 0

    def _polled(self) -> Flags:
        return np.asarray(
            np.array([dialect.poll is not None for dialect in DIALECTS] + [False])[self.dialect]
        )

    def _take(self, arrival: Arrival) -> str | None:
        """Returns the fault, if there is one."""
        if (routed := route(arrival.topic)) is None or (i := self._places.get(routed[0])) is None:
            return "unknown"
        try:
            report = routed[2](arrival.payload)
        except MALFORMED:
            return "malformed"
        power_kw, dialect = report.power_kw, DIALECTS[routed[1]]
        if power_kw is not None and (
            power_kw < _METER_NOISE_KW or power_kw > _MOST_TIMES_RATED * self._rated_kw[i]
        ):
            return "malformed"
        if report.online is not None:
            if self.dialect[i] in (-1, routed[1]):
                self.dialect[i], self.offline[i] = routed[1], not report.online
            return None
        if report.stamp_s is None:
            if arrival.retained:
                return "stale"
            self._leases.hear(i, report, arrival.at_s - self._link.delay_s, dialect.relay)
            return None
        at_s = self._in_utc(i, report.stamp_s, arrival.at_s) if report.zoneless else report.stamp_s
        last_s, digest = float(self.stamp_s[i]), zlib.crc32(arrival.payload)
        if at_s <= last_s and digest == self.digest[i]:
            return "duplicated"
        # Some stamps are cut to whole seconds.
        if not (arrival.at_s - OLDEST_S <= at_s <= arrival.at_s + FASTEST_S and at_s > last_s - 1):
            return "stale"
        self.stamp_s[i], self.digest[i], self.dialect[i] = max(at_s, last_s), digest, routed[1]
        self.offline[i] &= arrival.retained
        if report.regular and not arrival.retained:
            self._link.note_regular(at_s - float(self.regular_s[i]))
            self._link.note_delay(arrival.at_s - at_s)
            self.regular_s[i] = at_s
        at_s = min(max(at_s, last_s), arrival.at_s)
        self._leases.hear(i, report, at_s, dialect.relay)
        if report.whole or dialect.poll:
            self._take_state(i, report, at_s, changes_only=dialect.poll is not None)
        return None

    def _in_utc(self, i: int, stamp_s: float, now_s: float) -> float:
        """A device keeps the zone that it was first heard in, or an old message would pass for one of another zone."""
        if now_s - self.stamp_s[i] > SILENT_AFTER_S:
            self.zone_s[i] = zone_of(stamp_s, now_s)
        return stamp_s - float(self.zone_s[i])

    def _take_state(self, i: int, report: Report, at_s: float, changes_only: bool) -> None:
        if report.whole:
            self.whole_s[i], self.is_on[i] = at_s, nan if report.is_on is None else report.is_on
        elif at_s - self.state_s[i] > SILENT_AFTER_S:  # what has changed meanwhile is not known
            self.whole_s[i], self.temperature_c[i], self.power_kw[i] = 0, nan, nan
        if report.temperature_c is not None:
            self.temperature_c[i] = report.temperature_c
        if report.ambient_c is not None:
            self.ambient_c[i] = report.ambient_c
        if report.power_kw is not None:
            self.power_kw[i] = max(report.power_kw, 0.0)
        self.state_s[i] = at_s
        meter, counter_kwh = self._meter, nan if report.energy_kwh is None else report.energy_kwh
        counted_s, counted_kwh = at_s - float(meter.counter_s[i]), counter_kwh - float(meter.counter_kwh[i])
        power_kw, rated_kw = float(self.power_kw[i]), float(self._rated_kw[i])
        if isnan(power_kw) and 30 < counted_s <= BRIDGED_S and 0 <= counted_kwh < rated_kw:
            power_kw = 3600 * counted_kwh / counted_s
            self.power_kw[i] = power_kw if changes_only else nan
        unseen_kw = meter.take(i, at_s, power_kw, counter_kwh, float(self.temperature_c[i]), changes_only)
        if changes_only and report.power_kw is None and abs(unseen_kw) > RUNNING_SHARE * rated_kw:
            # The counter shows a change that we were not told of.
            self.power_kw[i] = meter.power_kw[i] = rated_kw * (unseen_kw > 0)
            self.whole_s[i] = 0
        power_kw = float(self.power_kw[i])
        runs = self.is_on[i] == 1 if isnan(power_kw) else power_kw > RUNNING_SHARE * rated_kw
        if runs != self.runs[i]:
            self.runs[i], self.changed_s[i] = runs, at_s
        elif runs and at_s - self.changed_s[i] > 30:  # whatever we have missed, its relay is closed
            self._leases.switched_off[i] = False
