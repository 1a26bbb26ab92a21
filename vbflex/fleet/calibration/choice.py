"""Gives each device the simplest model that explains its telemetry."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from vbflex.fleet.calibration.fit import DeviceFit, Subject
from vbflex.fleet.calibration.houses import fit_houses
from vbflex.fleet.calibration.instruments import check_instruments
from vbflex.fleet.calibration.meter import Rating, metered_rating
from vbflex.fleet.calibration.one_node import fit_one_node
from vbflex.fleet.calibration.reasons import Reason, UnfitError
from vbflex.fleet.calibration.tank_thermostat import shows_draws
from vbflex.fleet.calibration.tanks import fit_tanks
from vbflex.fleet.kinds import typical_parameters

_FEWEST_REPORTS_IN_BAND = 3


def fit_devices(
    subjects: Sequence[Subject],
    advance: Callable[[], None] = lambda: None,
    like: Sequence[DeviceFit] | None = None,
) -> list[DeviceFit]:
    """`advance` is called once for each. With `like`, earlier fits of the same devices, each keeps its model."""
    fits, ratings = dict[int, DeviceFit](), dict[int, Rating | None]()
    for place, subject in enumerate(subjects):
        usual = next(values for (kind, _), values in typical_parameters().items() if kind == subject.kind)
        rated_kw = subject.given.get("rated_power_kw", usual["rated_power_kw"])
        try:
            if not like:
                check_instruments(subject.readings, rated_kw)
            ratings[place] = metered_rating(subject.readings, rated_kw, subject.kind == "heat_pump")
        except UnfitError as error:
            fits[place] = DeviceFit(reason=error.reason)

    def candidates(model: str, kind: str, suits: Callable[[Subject], bool]) -> list[int]:
        of_kind = [place for place in ratings if subjects[place].kind == kind]
        return [
            place for place in of_kind if (like[place].model == model if like else suits(subjects[place]))
        ]

    pumps = candidates("house", "heat_pump", lambda _: True)
    houses = fit_houses([subjects[p] for p in pumps], [ratings[p] for p in pumps], advance)
    fits |= {place: fit for place, fit in zip(pumps, houses, strict=True) if fit}
    heaters = candidates("tank", "water_heater", lambda subject: shows_draws(subject.readings))
    tanks = fit_tanks(
        [subjects[p] for p in heaters],
        [ratings[p] for p in heaters],
        [like[p] for p in heaters] if like else None,
    )
    fits |= zip(heaters, tanks, strict=True)

    for place in (*pumps, *heaters):
        width_c = 2 * fits[place].parameters.get("half_band_c", np.inf) if place in fits else np.inf
        if width_c < _FEWEST_REPORTS_IN_BAND * subjects[place].readings.report_step_c:
            fits[place] = replace(fits[place], reason=Reason.COARSE_SENSOR)

    for place in sorted(set(range(len(subjects))) - set(pumps)):
        advance()
        if place not in fits:
            fits[place] = _one_node(subjects[place])
    return [fits.get(place) or _one_node(subject) for place, subject in enumerate(subjects)]


def _one_node(subject: Subject) -> DeviceFit:
    return fit_one_node(subject.readings, subject.kind, subject.mode, subject.given)
