"""What a fleet is expected to consume if it is left to its thermostats."""

from dataclasses import replace

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.engine.models import MODELS
from vbflex.engine.simulator import Experiment, Simulator
from vbflex.engine.threads import side_by_side

# The mean of this many simulated devices has a sampling error of about 1% of a quarter-hour's consumption.
_SIMULATED_DEVICES = 40_000
_FEWEST_TRIALS = 2


def unmanaged_power_kw(expected: Experiment) -> Floats:
    """By minute: a model's formula where it has one, and otherwise its simulated mean from the snapshot.

    `expected` has the expected weather, and says how many trials may be used.
    """
    devices, around = expected.devices, expected.surroundings
    total_kw, simulated = np.zeros(around.minutes), np.ones(len(devices), bool)
    for number, model in enumerate(MODELS):
        if model.expected_power_kw and (members := devices.model == number).any():
            total_kw += model.expected_power_kw(devices.where(members), around.air_c[0].astype(np.float64))
            simulated &= ~members
    if simulated.any():
        trials = min(expected.trials, max(_FEWEST_TRIALS, _SIMULATED_DEVICES // int(simulated.sum())))
        simulator = Simulator(replace(expected, devices=devices.where(simulated), trials=trials))
        total_kw += np.mean(side_by_side(simulator.unmanaged_kw, range(trials)), axis=0)
    return total_kw
