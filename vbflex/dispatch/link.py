"""How many messages are lost on the way to and from the devices, and how late the others are."""

from dataclasses import dataclass

from vbflex.times import PERIOD

LONGEST_GAP_S = 600  # beyond which a device was away, and its messages were not lost

_KEPT_A_MINUTE = 1 - 1 / 30
_FEWEST_COMMANDS = 20


@dataclass
class Link:
    """Sums that fade within about an hour."""

    readings: float = 0.0
    missed: float = 0.0
    late_s: float = 0.0
    timed: float = 0.0
    commands: float = 0.0
    answered: float = 0.0
    # Not counted yet, since an answer comes most of a minute after its command.
    new_commands: float = 0.0
    awaited: float = 0.0
    new_answers: float = 0.0

    def note_regular(self, gap_s: float) -> None:
        """A device reports each minute, so a longer gap shows how many reports were lost."""
        if 30 < gap_s < LONGEST_GAP_S:
            self.readings, self.missed = self.readings + 1, self.missed + round(gap_s / 60) - 1

    def note_delay(self, delay_s: float) -> None:
        self.late_s, self.timed = self.late_s + delay_s, self.timed + 1

    def note_commands(self, count: int) -> None:
        self.new_commands += count

    def note_answer(self) -> None:
        self.new_answers += 1

    def let_a_minute_pass(self) -> None:
        self.commands, self.answered = self.commands + self.awaited, self.answered + self.new_answers
        self.awaited, self.new_commands, self.new_answers = self.new_commands, 0.0, 0.0
        for name in ("readings", "missed", "late_s", "timed", "commands", "answered"):
            setattr(self, name, getattr(self, name) * _KEPT_A_MINUTE)

    @property
    def loss(self) -> float:
        """One way: of the readings, or of the commands and their answers if those fare worse."""
        of_readings = self.missed / max(self.readings + self.missed, 1)
        answered = min(self.answered / self.commands, 1) if self.commands >= _FEWEST_COMMANDS else 1
        return max(of_readings, 1 - float(answered**0.5))

    @property
    def delay_s(self) -> float:
        return max(self.late_s / max(self.timed, 1), 0.0)

    @property
    def reach(self) -> float:
        """The share of the fleet's response that can be counted on.

        A device responds if its reading and its command both arrive. And what is lost until a call has gone out and its
        effect has come back must be made up in the rest of the period.

        >>> round(Link(readings=95, missed=5, late_s=2000, timed=100).reach, 3)
        0.862
        """
        return (1 - self.loss) ** 2 * max(1 - 2 * self.delay_s / PERIOD.total_seconds(), 0.0)
