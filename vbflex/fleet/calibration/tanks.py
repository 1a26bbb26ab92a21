"""Fitting the `tank` model.

One thermometer cannot show a tank's layers, nor its draws. So the shape of the tanks is found by simulating them
until their logs have the traits of the real ones. The shape and the daily profile are common to the group; the
band, the power, the standing loss and the litres are each tank's own. A tank whose thermometer shows no layers
is one mixed layer, with the standing loss and the heat capacity of its `rc` fit.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from vbflex.engine.devices import WATER_KWH_PER_L_C
from vbflex.fleet.calibration.draws import shrunk
from vbflex.fleet.calibration.fit import DeviceFit, Subject, plausible
from vbflex.fleet.calibration.meter import Rating
from vbflex.fleet.calibration.one_node import fit_one_node
from vbflex.fleet.calibration.reasons import Reason, UnfitError
from vbflex.fleet.calibration.steps import ASSUMED_INDOOR_C
from vbflex.fleet.calibration.tank_group import TankGroup, fitted_profile, sample_of
from vbflex.fleet.calibration.tank_shape import shaped_to
from vbflex.fleet.calibration.tank_thermostat import is_stratified, tank_band_c
from vbflex.fleet.calibration.tank_traits import Traits
from vbflex.fleet.kinds import model_defaults
from vbflex.fleet.lists import list_cell
from vbflex.fleet.log import Log, log_span_min, whole_log

_LEAST_QUALITY, _FEWEST_MIXED = 0.5, 0.15
_LEAST_OVERLAP_MIN = 300
_PROFILE_PASSES = 3
_SHAPE = (
    "element_height",
    "thermostat_share",
    "layer_conduction_kw_per_c",
    "resistance_c_per_kw",
    "volume_l",
)


def fit_tanks(
    subjects: Sequence[Subject], ratings: Sequence[Rating | None], like: Sequence[DeviceFit] | None = None
) -> list[DeviceFit]:
    """Water heaters that show draws. With `like`, earlier fits of the same ones, their shape is kept."""
    fits, outlines = [DeviceFit()] * len(subjects), {}
    for place, (subject, rating) in enumerate(zip(subjects, ratings, strict=True)):
        try:
            outlines[place] = _outline(subject, rating)
        except UnfitError as error:
            fits[place] = DeviceFit(reason=error.reason)
    first_min = log_span_min([subjects[place].readings for place in outlines])[0] if outlines else 0
    for place in [
        place for place in outlines if subjects[place].readings.minute[-1] < first_min + _LEAST_OVERLAP_MIN
    ]:
        fits[place] = DeviceFit(reason=Reason.OTHER_WEEKS)
        del outlines[place]
    mixed: dict[int, dict[str, float]]
    if like:
        mixed = {
            place: {"mixed": True} for place in outlines if like[place].parameters["thermostat_share"] == 1
        }
    else:
        unlayered = [
            p for p in outlines if not is_stratified(subjects[p].readings, outlines[p]["rated_power_kw"])
        ]
        # A few among many are more likely to have had odd luck with their draws.
        believed = unlayered if len(unlayered) > _FEWEST_MIXED * len(outlines) else []
        mixed = {
            place: _mixed_shape(subjects[place], outlines[place]["rated_power_kw"]) for place in believed
        }
    outlines = {
        place: outline | {"mixed": False} | mixed.get(place, {}) for place, outline in outlines.items()
    }
    # A heat pump's coil lies elsewhere than an element.
    sorts = {place: (outline["cop"] > 1.2, outline["mixed"]) for place, outline in outlines.items()}
    for sort in sorted(set(sorts.values())):
        if places := [place for place in sorts if sorts[place] == sort]:
            group, log = _group([subjects[p] for p in places], pd.DataFrame([outlines[p] for p in places]))
            seen = group.traits(log)
            group = _shaped_like(group, [like[p] for p in places]) if like else shaped_to(group, seen)
            for place, fit in zip(places, _fits(group, seen), strict=True):
                rating = ratings[place]
                fits[place] = replace(fit, running_kw=rating.power_kw if rating else np.nan)
    return fits


def _outline(subject: Subject, rating: Rating | None) -> dict[str, float]:
    usual, readings = {**model_defaults("tank"), **subject.given}, subject.readings
    rated_kw = rating.power_kw if rating else usual["rated_power_kw"]
    bottom_c, top_c = tank_band_c(readings, rated_kw)
    outline = {"rated_power_kw": rated_kw, "cop": usual["cop"]}
    outline |= {"setpoint_c": (top_c + bottom_c) / 2, "half_band_c": (top_c - bottom_c) / 2}
    room_c = readings.ambient_c[~np.isnan(readings.ambient_c)]
    return dict(plausible("water_heater", outline)) | {
        "volume_l": subject.given.get("volume_l", np.nan),
        "room_c": float(room_c.mean()) if len(room_c) else ASSUMED_INDOOR_C,
    }


def _mixed_shape(subject: Subject, rated_kw: float) -> dict[str, float]:
    """Empty if the `rc` fit fails. Water that its stated volume has beyond that fit lies cold, below the element."""
    fit = fit_one_node(
        subject.readings, subject.kind, subject.mode, {**subject.given, "rated_power_kw": rated_kw}
    )
    if fit.reason:
        return {}
    heated_l = fit.parameters["capacitance_kwh_per_c"] / WATER_KWH_PER_L_C
    volume_l = max(subject.given.get("volume_l", 0), heated_l)
    if heated_l < volume_l / 2:  # then it has fitted one layer, and not the tank
        return {}
    return {
        "mixed": True,
        "volume_l": volume_l,
        "element_height": 1 - heated_l / volume_l,
        "thermostat_share": 1.0,
        "layer_conduction_kw_per_c": 0.0,
        "resistance_c_per_kw": fit.parameters["resistance_c_per_kw"] * heated_l / volume_l,
    } | {name: fit.parameters[name] for name in ("setpoint_c", "half_band_c")}


def _group(subjects: Sequence[Subject], tanks: pd.DataFrame) -> tuple[TankGroup, Log]:
    log = whole_log([subject.readings for subject in subjects], tanks["rated_power_kw"].to_numpy())
    reading_c, on = pd.DataFrame(log.temperature_c), log.is_on == 1
    # Near the top of its band, a running tank warms all the water above its element.
    rise_c = (
        reading_c.diff().shift(-1).where(on & np.roll(on, -1, axis=0) & (reading_c > tanks["setpoint_c"]))
    )
    rise_c_per_h = rise_c.where(rise_c <= rise_c.quantile(0.7)).mean().clip(lower=0.005) * 60 / log.step_min
    tanks = tanks.assign(
        mean_kw=pd.DataFrame(log.power_kw).mean().fillna(0).astype(float),
        mean_c=reading_c.median().astype(float).fillna(tanks["setpoint_c"]),
        volume_known=tanks["volume_l"].notna(),
        heated_l=(tanks["rated_power_kw"] * tanks["cop"] / rise_c_per_h / WATER_KWH_PER_L_C).fillna(100),
    )
    resolution_c = float(np.median([subject.readings.resolution_c for subject in subjects]))
    profile = np.tile(np.array(model_defaults("tank")["draw_profile"].split(), float), 2)
    return TankGroup(tanks, profile, np.ones(4), log.first_min, log.step_min, resolution_c), log


def _shaped_like(group: TankGroup, fits: Sequence[DeviceFit]) -> TankGroup:
    tanks = group.tanks.assign(**{name: [fit.parameters[name] for fit in fits] for name in _SHAPE})
    return replace(group, tanks=tanks, sizes=np.array(fits[0].lists["draw_sizes"].split(), float)).balanced()


def _fits(group: TankGroup, seen: Traits) -> list[DeviceFit]:
    own_l, cop = group.tanks["draws_l_per_day"].to_numpy(), group.tanks["cop"].to_numpy()
    variance = 2 * seen.started_squares.sum(axis=1) * (cop / group.kwh_per_l / seen.days.clip(min=0.1)) ** 2
    volume_l = group.tanks["volume_l"].to_numpy()
    litres, weight = shrunk(own_l, variance, volume_l * max(own_l.sum(), 1) / volume_l.sum())
    group = replace(group, tanks=group.tanks.assign(draws_l_per_day=litres))
    group = replace(group, profile=fitted_profile(group, seen, _PROFILE_PASSES))

    # What the rough balance missed, over enough simulated weeks that their chance is small.
    copies = 1 + 6 * len(sample_of(group)) // len(litres)
    weeks = group.take(np.tile(np.arange(len(litres)), copies)).simulated()
    simulated_kw = (weeks.started_kwh.sum(axis=1) / weeks.days / 24).sum() / copies
    missing_l = (group.tanks["mean_kw"].sum() - simulated_kw) * cop.mean() * 24 / group.kwh_per_l
    tanks = group.tanks.assign(draws_l_per_day=litres * max(1 + missing_l / max(litres.sum(), 1), 0))
    occupancy = weeks.occupancy.reshape(copies, len(litres), -1).mean(axis=0)

    lists = {
        "draw_profile": list_cell(100 * group.profile / group.profile.sum() * 2, 2),
        "draw_sizes": list_cell(group.sizes, 4),
    }
    names, fits = [*_SHAPE, "rated_power_kw", "cop", "setpoint_c", "half_band_c", "draws_l_per_day"], []
    for tank, quality, kept in zip(
        tanks[names].to_dict("records"),
        np.minimum(occupancy, seen.occupancy).sum(axis=1),
        weight,
        strict=True,
    ):
        parameters = {str(name): value for name, value in tank.items()} | {"parameter_error": 0.0}
        parameters["capacitance_kwh_per_c"] = parameters["volume_l"] * WATER_KWH_PER_L_C
        try:
            if quality < _LEAST_QUALITY:
                raise UnfitError(Reason.POOR_FIT)
            found = plausible("water_heater", parameters)
            fits.append(
                DeviceFit(found, "heat", quality=quality, model="tank", lists=lists, borrowed=kept < 0.5)
            )
        except UnfitError as error:
            fits.append(DeviceFit(reason=error.reason, quality=quality))
    return fits
