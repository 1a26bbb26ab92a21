"""Runs the controller through activations, in weather and noise that no prediction has seen."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from vbflex.engine.assumptions import Assumptions
from vbflex.engine.devices import Devices, Flags, Floats
from vbflex.engine.holding import NO_PROGRAMME, Hold, Programme
from vbflex.engine.simulator import Experiment, Simulator, Trace, targets_w
from vbflex.engine.surroundings import Surroundings
from vbflex.flexibility.outlook import DELIVERY_STREAM

REBOUND_MIN = 240


@dataclass(frozen=True, eq=False)
class Tracking:
    """A trace against its baseline. `request_kw` is a signed deviation, NaN where the fleet is unmanaged."""

    trace: Trace
    baseline_kw: Floats
    request_kw: Floats

    @property
    def deviation_kw(self) -> Floats:
        return self.trace.consumed_kw - self.baseline_kw

    @property
    def error_kw(self) -> Floats:
        return self.request_kw - self.deviation_kw

    @property
    def infeasible(self) -> Flags:
        target_kw = np.round((self.baseline_kw + self.request_kw) * 1000) / 1000
        return np.asarray((target_kw < self.trace.lower_kw) | (target_kw > self.trace.upper_kw))


def real_fleet(
    devices: Devices, around: Surroundings, assumptions: Assumptions, origin: datetime, seed: int
) -> Simulator:
    """The one future that comes true. Its noise depends only on the seed and the time at which it starts."""
    stream = (seed, int(origin.timestamp()) % 2**32, DELIVERY_STREAM)
    return Simulator(Experiment(devices, around, 1, assumptions, stream))


def track(
    fleet: Simulator, baseline_kw: Floats, request_kw: Floats, hold: Hold | None = None, elapsed_min: int = 0
) -> Tracking:
    """With `hold`, the baseline is a programme, and `elapsed_min` of a period have passed at its first minute."""
    programme = Programme(targets_w(baseline_kw)[0], elapsed_min, hold) if hold else NO_PROGRAMME
    return Tracking(
        fleet.trace(targets_w(baseline_kw + request_kw), programme=programme), baseline_kw, request_kw
    )
