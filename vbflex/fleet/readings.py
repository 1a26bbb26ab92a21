"""One device's telemetry."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vbflex.engine.devices import Flags, Floats

_STRAY_AFTER_MIN, _STRAY_SHARE = 14 * 1440, 0.02
_COLUMNS = ("minute", "temperature_c", "is_on", "power_kw", "ambient_c", "ghi_w_m2")


@dataclass(frozen=True, eq=False)
class Readings:
    """One device's rows in order of time, which is in Unix minutes. NaN is a missing or impossible reading."""

    minute: Floats
    temperature_c: Floats
    is_on: Floats
    power_kw: Floats
    ambient_c: Floats
    ghi_w_m2: Floats
    report_step_c: float = 0.0  # the change that sets off a report, if the temperature was logged on change
    coarse_meter: bool = False  # the power comes from an energy whose steps hide the runs
    assumed_on_off: bool = False  # the power comes from an energy that would not show an inverter

    @cached_property
    def spacing_min(self) -> float:
        return float(np.median(np.diff(self.minute))) if len(self.minute) > 1 else np.inf

    @property
    def resolution_c(self) -> float:
        """The thermometer's smallest step, from a hundredth of a degree to a whole one."""
        moves_c = np.abs(np.diff(self.temperature_c))
        return max(
            round(float(np.min(moves_c, where=moves_c > 1e-3, initial=1)), 3), self.report_step_c, 0.01
        )

    def without_strays(self) -> "Readings":
        """Less the few readings that a wrong clock has put weeks before or after all the others."""
        spell = np.cumsum(np.diff(self.minute, prepend=self.minute[0]) > _STRAY_AFTER_MIN)
        counts = np.bincount(spell)
        return self.take(counts[spell] >= _STRAY_SHARE * counts.max()) if len(counts) > 1 else self

    def take(self, rows: Flags) -> "Readings":
        return replace(self, **{name: getattr(self, name)[rows] for name in _COLUMNS})


def held_between_changes(running: Floats) -> Floats:
    """A state that is logged only when it changes holds until its next value."""
    known = np.flatnonzero(~np.isnan(running))
    if 1 < len(known) < len(running) / 2 and np.mean(np.diff(running[known] > 0)) > 0.9:
        latest = np.searchsorted(known, np.arange(len(running)), "right") - 1
        return np.where(latest < 0, np.nan, running[known[latest]])
    return running
