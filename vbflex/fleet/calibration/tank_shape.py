"""Finds the shape of a group of tanks, by simulating them until their logs have the traits of the real ones."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares
from scipy.special import logit

from vbflex.engine.devices import Floats
from vbflex.engine.threads import side_by_side
from vbflex.fleet.calibration.tank_group import TankGroup, fitted_profile, sample_of
from vbflex.fleet.calibration.tank_traits import Traits
from vbflex.fleet.kinds import model_defaults

_MISFIT = 0.08  # that the model's simplicity leaves in any trait
_SLOPE_WEIGHT = 4  # two slopes alone show how much water lies above the element, and how fast it cools
_STEP, _MOST_STEPS = 0.2, 10
_HEIGHTS = (0.04, 0.15, 0.35, 0.55, 0.75)
# How far each number of a shape may be from the usual one: the element's height, the thermostat's share, the
# conduction, the standing loss, three sizes of draw, the volume where none is stated, and the litres.
_DOUBT = np.array([2.0, 1.5, 1.5, 0.5, 1.0, 1.0, 1.0, 0.7, 0.2])


def shaped_to(group: TankGroup, seen: Traits) -> TankGroup:
    sample, distinct = sample_of(group), np.unique(sample_of(group))
    per_day = seen.counts[sample].sum(axis=0) / seen.days[sample].sum()
    days, shape = seen.days[distinct].sum(), np.zeros(len(_DOUBT))
    doubt = np.sqrt(1 / (per_day * days + 1) + _MISFIT**2)
    rare = max(1 / days, 0.01)
    slopes_c = np.mean([seen.last_rise_c[sample], seen.quiet_fall_c[sample]], axis=1)
    slope_doubts_c = 0.02 * np.abs(slopes_c) + group.step_min * group.resolution_c / np.sqrt(10 * days)
    tried = replace(group, profile=fitted_profile(group.shaped(shape), seen, passes=1)).take(sample)

    def misfits(shape: Floats) -> Floats:
        simulated = tried.shaped(shape).simulated()
        ratio = (simulated.counts.sum(axis=0) / simulated.days.sum() + rare) / (per_day + rare)
        off_c = np.mean([simulated.last_rise_c, simulated.quiet_fall_c], axis=1) - slopes_c
        return np.concatenate(
            [np.log(ratio) / doubt, np.repeat(off_c / slope_doubts_c, _SLOPE_WEIGHT), shape / _DOUBT]
        )

    def slopes(shape: Floats) -> Floats:
        """Over steps that are large beside the simulation's chance."""
        steps, found = _STEP * _DOUBT.clip(max=1.5), np.zeros((len(shape), len(per_day) + 2 * _SLOPE_WEIGHT))
        here, *moved = side_by_side(misfits, [shape, *(shape + np.diag(steps)[group.free])])
        found[group.free] = (np.array(moved) - here)[:, : -len(shape)] / steps[group.free, None]
        return np.vstack([found.T, np.diag(1 / _DOUBT)])

    usual = logit(model_defaults("tank")["element_height"])
    starts = [
        np.append(logit(height) - usual, shape[1:]) for height in _HEIGHTS[: 1 if group.mixed else None]
    ]
    start = starts[int(np.argmin([np.abs(found).sum() for found in side_by_side(misfits, starts)]))]
    best = least_squares(
        lambda move: misfits(start + move),
        0 * start,
        lambda move: slopes(start + move),
        loss="soft_l1",
        ftol=0.01,
        max_nfev=_MOST_STEPS,
    )
    group = group.shaped(start + best.x)
    if group.mixed:
        return group.balanced()

    # A tank that cools faster at rest than its simulation loses more.
    quiet_c = group.simulated().quiet_fall_c
    loss = np.where((quiet_c > 0) & (seen.quiet_fall_c > 0), seen.quiet_fall_c / quiet_c.clip(min=1e-9), 1)
    loss = (loss / np.median(loss)).clip(0.4, 2.5) ** 0.7
    tanks = group.tanks.assign(
        resistance_c_per_kw=group.tanks["resistance_c_per_kw"] / loss,
        layer_conduction_kw_per_c=(group.tanks["layer_conduction_kw_per_c"] * loss).clip(upper=1),
    )
    return replace(group, tanks=tanks).balanced()
