"""Which devices are under a command of ours, and which their households have taken over."""

from collections.abc import Iterator

import numpy as np

from vbflex.dispatch.dialects.interface import Report
from vbflex.dispatch.link import Link
from vbflex.engine.devices import Flags, Floats

OFF, FREE, ON = -1, 0, 1

_SHORTEST_S = 90  # outlasts the minute until its renewal
_RELEASE_S = 80  # over which a stop releases the fleet
_REPEAT_S = 45  # after which a lease is renewed, or a release that has had no answer is repeated
_SLACK_S = 15  # in when a command takes effect
_DEAF_AFTER, _DEAF_FOR_S = 4, 900


class Leases:
    """Times are those at which a command acts on its device."""

    def __init__(self, count: int, link: Link) -> None:
        self._link = link
        self.lease_s, self.override_s = 180, 7200
        self.wanted, self.sent, self.unanswered = np.zeros((3, count), np.int8)
        self.length_s = np.zeros(count, np.int32)
        self.due_s = np.full(count, np.inf)
        # `sure_s` is the end of the last lease that was answered, and `until_s` that of any that was sent.
        self.sent_s, self.sure_s, self.until_s = np.zeros((3, count))
        self.override_until_s, self.deaf_until_s = np.zeros((2, count))
        self.is_open, self.switched_off, self.releasing = np.zeros((3, count), bool)
        self._turn = np.arange(count) * (5**0.5 - 1) / 2 % 1  # evenly from 0 to 1, in any run of devices

    def exempt(self, now_s: float) -> Flags:
        return np.asarray(self.switched_off | (self.override_until_s > now_s) | (self.deaf_until_s > now_s))

    def blocked(self, now_s: float) -> Flags:
        return np.asarray((self.sent == OFF) & ~self.releasing & (self.until_s > now_s))

    def hear(self, i: int, report: Report, at_s: float, relay: bool) -> None:
        ours = self.sent[i] != FREE and at_s < self.until_s[i] + _SLACK_S
        if report.answers and self.unanswered[i] and report.closed in (None, self._closes(i)):
            self._link.note_answer()
            self.unanswered[i] = self.deaf_until_s[i] = 0
            if at_s > self.sent_s[i] - _SLACK_S:  # or else it answers the command before
                self.sure_s[i] = 0 if self.releasing[i] else self.sent_s[i] + self.length_s[i]
                self.until_s[i] = at_s if self.releasing[i] else self.until_s[i]
        if report.closed is None:
            return
        early = relay and report.closed and self.is_open[i] and ours and at_s < self.sure_s[i] - _SLACK_S
        self.is_open[i] = not report.closed
        self.switched_off[i] = (
            relay and not report.closed and (report.by_hand or self.switched_off[i] or not ours)
        )
        if self.switched_off[i]:  # a release would undo that
            self.wanted[i], self.sent[i], self.due_s[i] = FREE, FREE, np.inf
        elif report.by_hand or early:
            # A renewal may still be on its way.
            self.override_until_s[i], self.wanted[i], self.sure_s[i] = at_s + self.override_s, FREE, 0
            self.due_s[i] = at_s if ours and not self.releasing[i] else self.due_s[i]

    def want(
        self, wanted: np.ndarray, spare_s: Floats, rest_s: Floats, now_s: float, lapse: Flags | bool = False
    ) -> None:
        """Renew these leases, and end the others, except those that are to `lapse`.

        A lease ends by itself where the device's band would end it, and not within its dwell.
        The lengths differ, so that a fleet that loses us does not come back all at once."""
        longest_s = np.minimum(self.lease_s * (1 - self._turn / 5), spare_s)
        running = self.running(now_s)
        news = wanted != np.where(running & ~self.releasing, self.sent, FREE)
        due = news | (running & (now_s - self.sent_s > _REPEAT_S))
        due &= ~np.asarray(lapse) | (self.override_until_s > now_s)
        self.wanted[:], self.due_s[:], leased = wanted, np.where(due, now_s, np.inf), due & (wanted != FREE)
        self.length_s[leased] = np.maximum(longest_s, rest_s).clip(_SHORTEST_S, self.lease_s)[leased]

    def release_gradually(self, rest_s: Floats, now_s: float) -> None:
        """Each in its turn, but none within its dwell."""
        unplanned = self.running(now_s) & ((self.wanted != FREE) | np.isinf(self.due_s))
        self.due_s[unplanned] = (now_s + np.maximum(_RELEASE_S * self._turn * ~self.releasing, rest_s))[
            unplanned
        ]
        self.wanted[:] = FREE

    def send_nothing(self) -> None:
        self.due_s[:] = np.inf

    def due(self, now_s: float) -> Iterator[tuple[int, int, int]]:
        """What to send now: the device, the state to hold or FREE, and the seconds."""
        due = np.flatnonzero(self.due_s <= now_s)
        self.due_s[due] = np.inf
        due = due[(self.wanted[due] != FREE) | self.running(now_s)[due]] if len(due) else due
        wanted, leased = self.wanted[due], due[self.wanted[due] != FREE]
        # One that overtakes an unanswered command shares its answer.
        asked = due[(self.unanswered[due] == 0) | (now_s - self.sent_s[due] > _REPEAT_S)]
        self.sent[leased], self.sent_s[due], self.releasing[due] = self.wanted[leased], now_s, wanted == FREE
        self.until_s[leased] = np.maximum(self.until_s[leased], now_s + self.length_s[leased])
        # A shorter lease replaces a longer one.
        self.sure_s[due] = np.minimum(self.sure_s[due], now_s + self.length_s[due]) * (wanted != FREE)
        deaf = asked[self.unanswered[asked] >= _DEAF_AFTER]
        self.deaf_until_s[deaf], self.unanswered[deaf] = now_s + _DEAF_FOR_S, 0
        self.unanswered[asked] += 1
        self._link.note_commands(len(asked))
        return zip(due.tolist(), wanted.tolist(), self.length_s[due].tolist(), strict=True)

    def running(self, now_s: float) -> Flags:
        return np.asarray((self.sent != FREE) & (self.until_s > now_s))

    def _closes(self, i: int) -> bool:
        return bool(self.releasing[i] or self.sent[i] == ON)
