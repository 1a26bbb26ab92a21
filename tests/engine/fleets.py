"""Synthetic devices for the engine's tests, and a way to read the kernel's noise."""

from dataclasses import replace

import numba
import numpy as np

from vbflex.engine.assumptions import PRESETS
from vbflex.engine.devices import Devices, State
from vbflex.engine.noise import fill_normals
from vbflex.engine.packing import Layout
from vbflex.engine.simulator import Experiment, Extra
from vbflex.engine.surroundings import Surroundings
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.model import model_fleet

# cools, ambient, R, C, P, cop, set point, half band
KINDS = np.array(
    [
        (1, 0, 90, 0.6, 0.3, 2.0, 2.5, 1.5),
        (0, 0, 120, 0.4, 4.5, 1.0, 48.5, 3.0),
        (1, 1, 2, 2.0, 5.6, 2.5, 24.0, 0.5),
        (0, 2, 2, 2.0, 5.6, 3.5, 22.0, 0.5),
    ]
)


def random_devices(rng, count):
    """Every device has its own parameters, dwell and state, and some start outside their band."""
    kind = KINDS[rng.integers(0, 4, count)]
    kind = kind if rng.random() < 0.3 else kind[np.lexsort(kind.T[:2])]
    resistance, capacitance, power, cop, band = (
        kind[:, k] * rng.uniform(0.6, 1.4, count) for k in (2, 3, 4, 5, 7)
    )
    setpoint = kind[:, 6] + rng.uniform(-2, 2, count)
    state = State(
        setpoint + band * rng.uniform(-1.1, 1.1, count),
        rng.integers(0, 2, count) * 1.0,
        rng.uniform(0, 8, count),
    )
    dwell, noise = rng.integers(0, 7, count) * 1.0, rng.uniform(0, 0.08, count)
    return Devices(
        kind[:, 0] > 0,
        kind[:, 1].astype(np.int64),
        resistance,
        capacitance,
        power.round(3),
        cop,
        setpoint,
        band,
        dwell,
        noise,
        np.zeros(count),
        state,
        np.zeros(count, np.int8),
        np.zeros(count, bool),
        np.zeros(count),
    )


def random_ambient(rng, minutes):
    """Indoors, a warm site and a cold one, each drifting."""
    ends = rng.uniform((18, 20, -5), (26, 42, 25), (2, 3))
    return np.linspace(*ends, minutes).T.astype(np.float32)


def paper_devices(each=1000):
    """The paper's fleet in summer, at its set points."""
    devices = model_fleet(generate_fleet(each, each, each), PRESETS["paper"], True, ()).devices
    return replace(devices, state=replace(devices.state, temperature_c=devices.setpoint_c))


def experiment(devices, ambient_c, trials=1, seed=0, **assumptions):
    return Experiment(
        devices,
        ambient_c if isinstance(ambient_c, Surroundings) else Surroundings.of(np.asarray(ambient_c)),
        trials,
        replace(PRESETS["paper"], **assumptions),
        (seed,),
    )


@numba.njit
def normals(stream, step, first, count):
    out = np.empty(count, np.float32)
    fill_normals(out, np.uint64(stream), step, first, count)
    return out


def kernel_noise(experiment, minutes):
    """[minute, device]: the draws of the first trial. The kernel adds them to a need, hence the sign."""
    layout = Layout.of(experiment.devices)
    stream = experiment.conditions().stream[0]
    return experiment.devices.sign * np.array(
        [
            np.concatenate([normals(stream, m, lo, hi - lo) for lo, hi, *_ in layout.tiles])[layout.slot]
            for m in range(minutes)
        ]
    )


NEVER = np.iinfo(np.int64).max


def first_failures(simulator, targets, window, extra_kw, trials):
    """Each trial's first infeasible minute from the start of the window, or `NEVER`."""
    failed = simulator.failures(targets, Extra(window, extra_kw), trials)
    return np.where(failed.any(axis=1), window.start + failed.argmax(axis=1), NEVER)
