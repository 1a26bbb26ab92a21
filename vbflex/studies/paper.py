"""The paper's three case studies, computed."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from vbflex.engine.assumptions import PRESETS
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.kinds import is_cooling_season
from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.outlook import SiteWeather, site_surroundings
from vbflex.flexibility.prediction import Curve, Prediction
from vbflex.flexibility.tracking import Tracking, real_fleet, track
from vbflex.markets.terms import Direction
from vbflex.times import MINUTE
from vbflex.weather.series import Weather

# The year is arbitrary: a typical year has none.
CASE_1, SR, TR, RR = (
    datetime(2023, *when, tzinfo=UTC) for when in ((8, 10, 15), (2, 7, 1), (7, 19, 16), (1, 5, 10))
)
FITTED_CASE_1_C = 34.5
PVGIS_TR_C, PVGIS_RR_C = 34.55, 6.27  # what PVGIS's 2005 to 2014 year for Madrid has at those instants

_CURVE_POINTS = 50


@dataclass(frozen=True)
class Comparison:
    """Powers are signed deviations: consumption minus baseline."""

    case: str
    outdoor_c: float | None
    lead_min: int
    paper_kw: float
    computed_kw: float
    tolerance: float

    @property
    def difference(self) -> float:
        return self.computed_kw / self.paper_kw - 1

    @property
    def agrees(self) -> bool:
        return abs(self.difference) <= self.tolerance


@dataclass(frozen=True)
class Reproduction:
    comparisons: list[Comparison]
    curves: dict[Direction, Curve]
    delivery: Tracking
    error_bound_kw: float

    @property
    def max_error_kw(self) -> float:
        return round(float(np.nanmax(np.abs(self.delivery.error_kw))), 3)


def reproduce(weather: Weather | None = None, seed: int = 0) -> Reproduction:
    """Without `weather`, TR and RR run at the constant temperatures that PVGIS gives for their start."""

    def study(
        fleet: Fleet, start: datetime, lead_min: int, indoor_c: float, outdoor: Weather | float
    ) -> Prediction:
        return Prediction(
            fleet, start - lead_min * MINUTE, SiteWeather(outdoor), indoor_c, PRESETS["paper"], (seed,)
        )

    curves = study(_at_set_points(CASE_1), CASE_1, 0, 24.0, FITTED_CASE_1_C).curves(CASE_1, _CURVE_POINTS)
    [(sr, _)] = study(generate_fleet(1000, 1000, 0), SR, 545, 22.0, 0.0).powers([SR])
    [(tr, outlook)] = study(_at_set_points(TR), TR, 30, 24.0, weather or PVGIS_TR_C).powers([TR])
    [(rr, _)] = study(_at_set_points(RR), RR, 60, 22.0, weather or PVGIS_RR_C).powers([RR])
    up, down = curves[Direction.UP], curves[Direction.DOWN]
    comparisons = [
        Comparison("1: x_max", FITTED_CASE_1_C, 0, 5841.8, down.guaranteed_kw, 0.03),
        Comparison("1: x_min", FITTED_CASE_1_C, 0, -1138.3, -up.guaranteed_kw, 0.08),
        Comparison("1: x′_max", FITTED_CASE_1_C, 0, 5992.6, down.unreachable_kw, 0.03),
        Comparison("1: x′_min", FITTED_CASE_1_C, 0, -1296.2, -up.unreachable_kw, 0.08),
        Comparison("2: SR", None, 545, 3608.0, sr.down_kw, 0.03),
        Comparison("2: TR", tr.outdoor_c, 30, -1482.9, -tr.up_kw, 0.08),
        Comparison("2: RR", rr.outdoor_c, 60, -1250.1, -rr.up_kw, 0.08),
    ]
    around = site_surroundings(outlook.origin, outlook.indoor_c, [outlook.forecasts[0].expected_c])
    request_kw = np.where(np.arange(outlook.minutes) < outlook.minute_of(TR), np.nan, -tr.up_kw)
    delivery = track(
        real_fleet(outlook.devices, around, outlook.assumptions, outlook.origin, seed),
        outlook.baseline_kw,
        request_kw,
    )
    return Reproduction(comparisons, curves, delivery, float(outlook.devices.rated_power_kw.max() / 2))


def _at_set_points(instant: datetime) -> Fleet:
    fleet = generate_fleet(1000, 1000, 1000)
    return replace(
        fleet,
        devices=fleet.devices.assign(temperature_c=fleet.parameter("setpoint_c", is_cooling_season(instant))),
    )
