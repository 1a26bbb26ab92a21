"""Fitting the `tank` model.

One thermometer cannot show a tank's layers, nor its draws. So the shape of the tanks is found by simulating them
until their logs have the traits of the real ones. The shape and the daily profile are common to the group; the
band, the power, the standing loss and the litres are each tank's own. A tank whose thermometer shows no layers
is one mixed layer, with the standing loss and the heat capacity of its `rc` fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.special import expit, logit, softmax

from vbflex.engine.assumptions import PRESETS
from vbflex.engine.devices import WATER_KWH_PER_L_C, Flags, Floats, Indices
from vbflex.engine.models.tank import TAP_C, filled
from vbflex.engine.simulator import Experiment, Simulator
from vbflex.engine.threads import side_by_side
from vbflex.fleet.calibration.draws import next_profile, shrunk
from vbflex.fleet.calibration.fit import DeviceFit, Subject, plausible
from vbflex.fleet.calibration.meter import Rating
from vbflex.fleet.calibration.one_node import fit_one_node
from vbflex.fleet.calibration.reasons import Reason, UnfitError
from vbflex.fleet.calibration.steps import ASSUMED_INDOOR_C
from vbflex.fleet.calibration.tank_thermostat import is_stratified, tank_band_c
from vbflex.fleet.calibration.tank_traits import Traits
from vbflex.fleet.habits import mains_c, surroundings_at
from vbflex.fleet.kinds import model_defaults, standing_resistance_c_per_kw
from vbflex.fleet.lists import list_cell
from vbflex.fleet.log import Log, log_span_min, whole_log
from vbflex.fleet.model import model_fleet
from vbflex.fleet.snapshot import Fleet

_SIMULATED_TANKS, _SIMULATED_MIN, _WARM_UP_MIN = 192, 7 * 1440, 720
_FEW_TANKS = 40  # whose own luck outweighs that of a smaller simulation
_LEAST_QUALITY, _FEWEST_MIXED = 0.5, 0.15
_LEAST_OVERLAP_MIN = 300
_MISFIT = 0.08  # that the model's simplicity leaves in any trait
_SLOPE_WEIGHT = 4  # two slopes alone show how much water lies above the element, and how fast it cools
_STEP = 0.2
_MOST_STEPS, _PROFILE_PASSES = 10, 3
_HEIGHTS = (0.04, 0.15, 0.35, 0.55, 0.75)
# How far each number of a shape may be from the usual one: the element's height, the thermostat's share, the
# conduction, the standing loss, three sizes of draw, the volume where none is stated, and the litres.
_DOUBT = np.array([2.0, 1.5, 1.5, 0.5, 1.0, 1.0, 1.0, 0.7, 0.2])
_SHAPE = (
    "element_height",
    "thermostat_share",
    "layer_conduction_kw_per_c",
    "resistance_c_per_kw",
    "volume_l",
)


@dataclass(frozen=True, eq=False)
class _Group:
    """`tanks` has the columns of a fleet file, and `room_c`, `mean_kw`, `mean_c`, `heated_l`,
    `volume_known` and `mixed`."""

    tanks: pd.DataFrame
    profile: Floats
    sizes: Floats
    first_min: float
    step_min: int
    resolution_c: float

    def take(self, chosen: Indices) -> "_Group":
        return replace(self, tanks=self.tanks.iloc[chosen].reset_index(drop=True))

    def shaped(self, shape: Floats) -> "_Group":
        """Zeros are the usual tank."""
        usual, tanks = model_defaults("tank"), self.tanks
        sizes = softmax(np.log(np.array(usual["draw_sizes"].split(), float)) + np.insert(shape[4:7], 2, 0))
        if self.mixed:
            return replace(self, sizes=sizes).balanced(np.exp(shape[8]))
        height = float(np.clip(expit(logit(usual["element_height"]) + shape[0]), 0.005, 0.94))
        guessed_l = tanks["heated_l"] * np.exp(shape[7]) / (1 - height)
        volume_l = tanks["volume_l"].where(tanks["volume_known"], guessed_l.clip(2, 20_000))
        tanks = tanks.assign(
            element_height=height,
            thermostat_share=float(np.clip(expit(logit(usual["thermostat_share"]) + shape[1]), 0.02, 0.99)),
            layer_conduction_kw_per_c=min(usual["layer_conduction_kw_per_c"] * np.exp(shape[2]), 0.5),
            volume_l=volume_l,
            resistance_c_per_kw=standing_resistance_c_per_kw(volume_l) * np.exp(-shape[3]),
        )
        return replace(self, tanks=tanks, sizes=sizes).balanced(np.exp(shape[8]))

    def balanced(self, correction: float = 1.0) -> "_Group":
        """With the draws that account for what each tank consumed beyond its standing loss, roughly."""
        tanks = self.tanks
        water_c = tanks["mean_c"] + tanks["element_height"] * (tanks["room_c"] - tanks["mean_c"])
        drawn_kw = (
            tanks["mean_kw"] * tanks["cop"] - (water_c - tanks["room_c"]) / tanks["resistance_c_per_kw"]
        )
        return replace(
            self,
            tanks=tanks.assign(draws_l_per_day=(correction * 24 * drawn_kw / self.kwh_per_l).clip(lower=0)),
        )

    @property
    def mixed(self) -> bool:
        return bool(self.tanks["mixed"].all())

    @property
    def free(self) -> Flags:
        """The numbers of a shape that have any effect on these tanks."""
        layered, guessed = not self.mixed, not (self.mixed or self.tanks["volume_known"].all())
        return np.array([layered] * 4 + [True] * 3 + [guessed, True])

    @property
    def kwh_per_l(self) -> float:
        return WATER_KWH_PER_L_C * (
            TAP_C - float(mains_c(np.array([60 * (self.first_min + _SIMULATED_MIN / 2)]))[0])
        )

    def traits(self, log: Log) -> Traits:
        tanks = self.tanks
        return Traits.of(
            log, (tanks["setpoint_c"] + tanks["half_band_c"]).to_numpy(), 2 * tanks["half_band_c"].to_numpy()
        )

    def simulated(self, seed: int = 0) -> Traits:
        """A week of these tanks, as their logger would have seen it."""
        lists = {"draw_profile": list_cell(self.profile, 4), "draw_sizes": list_cell(self.sizes, 5)}
        fleet = Fleet.of(self.tanks.assign(device_id="", kind="water_heater", model="tank", **lists))
        times_s = 60 * (self.first_min + np.arange(-_WARM_UP_MIN, _SIMULATED_MIN))
        around = surroundings_at(times_s, np.full(len(times_s), self.tanks["room_c"].mean()))
        devices = filled(model_fleet(fleet, PRESETS["field"], False, ()).devices, float(around.mains_c[0, 0]))
        week = Simulator(Experiment(devices, around, 1, PRESETS["field"], (seed,))).history()
        reading_c = (
            np.round(week.temperature_c[_WARM_UP_MIN :: self.step_min] / self.resolution_c)
            * self.resolution_c
        )
        week = replace(week, temperature_c=reading_c, power_kw=week.power_kw[_WARM_UP_MIN :: self.step_min])
        return self.traits(Log.sampled(self.first_min, self.step_min, week, 1))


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
            group = _shaped_like(group, [like[p] for p in places]) if like else _shaped_to(group, seen)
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


def _group(subjects: Sequence[Subject], tanks: pd.DataFrame) -> tuple[_Group, Log]:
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
    return _Group(tanks, profile, np.ones(4), log.first_min, log.step_min, resolution_c), log


def _sample(group: _Group) -> Indices:
    """A few tanks are repeated, and many are thinned."""
    count = _SIMULATED_TANKS if len(group.tanks) >= _FEW_TANKS else _SIMULATED_TANKS // 3
    return np.arange(count) * len(group.tanks) // count


def _shaped_to(group: _Group, seen: Traits) -> _Group:
    sample, distinct = _sample(group), np.unique(_sample(group))
    per_day = seen.counts[sample].sum(axis=0) / seen.days[sample].sum()
    days, shape = seen.days[distinct].sum(), np.zeros(len(_DOUBT))
    doubt = np.sqrt(1 / (per_day * days + 1) + _MISFIT**2)
    rare = max(1 / days, 0.01)
    slopes_c = np.mean([seen.last_rise_c[sample], seen.quiet_fall_c[sample]], axis=1)
    slope_doubts_c = 0.02 * np.abs(slopes_c) + group.step_min * group.resolution_c / np.sqrt(10 * days)
    tried = replace(group, profile=_profile(group.shaped(shape), seen, passes=1)).take(sample)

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


def _shaped_like(group: _Group, fits: Sequence[DeviceFit]) -> _Group:
    tanks = group.tanks.assign(**{name: [fit.parameters[name] for fit in fits] for name in _SHAPE})
    return replace(group, tanks=tanks, sizes=np.array(fits[0].lists["draw_sizes"].split(), float)).balanced()


def _profile(group: _Group, seen: Traits, passes: int) -> Floats:
    many = group.take(np.tile(_sample(group), 3))
    for seed in range(passes):
        many = replace(many, profile=next_profile(many.profile, seen, many.simulated(seed)))
    return many.profile


def _fits(group: _Group, seen: Traits) -> list[DeviceFit]:
    own_l, cop = group.tanks["draws_l_per_day"].to_numpy(), group.tanks["cop"].to_numpy()
    variance = 2 * seen.started_squares.sum(axis=1) * (cop / group.kwh_per_l / seen.days.clip(min=0.1)) ** 2
    volume_l = group.tanks["volume_l"].to_numpy()
    litres, weight = shrunk(own_l, variance, volume_l * max(own_l.sum(), 1) / volume_l.sum())
    group = replace(group, tanks=group.tanks.assign(draws_l_per_day=litres))
    group = replace(group, profile=_profile(group, seen, _PROFILE_PASSES))

    # What the rough balance missed, over enough simulated weeks that their chance is small.
    copies = 1 + 6 * len(_sample(group)) // len(litres)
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
