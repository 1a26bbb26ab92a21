"""Guaranteed power for a fleet, each period taken alone. It needs no workspace."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import groupby

import numpy as np

from vbflex.engine.assumptions import Assumptions
from vbflex.engine.layout import INDOORS
from vbflex.engine.search import SupplyPoint, supply_curve, unreachable_power_kw
from vbflex.engine.simulator import Simulator
from vbflex.errors import InputError
from vbflex.fleet.estimation import RECENT_MIN, estimated
from vbflex.fleet.kinds import COOLING_MONTHS, is_cooling_season
from vbflex.fleet.log import Log, step_for
from vbflex.fleet.model import WATCHED, assumptions_for, model_fleet
from vbflex.fleet.snapshot import UNSEEN, Fleet
from vbflex.fleet.telemetry import Telemetry
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import Outlook, SiteWeather, forecast_sites, forecast_suns
from vbflex.flexibility.sizing import Sizer
from vbflex.markets.terms import Direction
from vbflex.tables.problems import counted
from vbflex.times import MINUTE, PERIOD, floor_time, local_text, minutes_between
from vbflex.weather.dated import continued
from vbflex.weather.series import DatedSeries, Weather

Progress = Callable[[int, int], None]

DEFAULT_LEAD_MIN = 30
MAX_HORIZON_DAYS = 31
AIR_RANGE_C = (-60.0, 60.0)


@dataclass(frozen=True)
class PeriodPower:
    start: datetime
    outdoor_c: float
    baseline_kw: float
    up_kw: float
    down_kw: float


@dataclass(frozen=True)
class Curve:
    """Φ in one direction, between the guaranteed power and the power that no trial supplies."""

    guaranteed_kw: float
    unreachable_kw: float
    points: list[SupplyPoint]


@dataclass(frozen=True, eq=False)
class Prediction:
    """A fleet measured at `origin`, and what was known of the weather at that instant."""

    fleet: Fleet
    origin: datetime
    site: SiteWeather
    indoor_c: float
    assumptions: Assumptions
    seed: tuple[int, ...]
    cooling_months: Sequence[int] = COOLING_MONTHS

    @classmethod
    def checked(
        cls,
        fleet: Fleet,
        start: datetime,
        lead_min: float | None,
        weather: Weather | float,
        observed: DatedSeries | None,
        indoor_c: float,
        assumptions: Assumptions,
        seed: int,
    ) -> "Prediction":
        """A prediction from a user's arguments. Without a lead, the snapshot's own time gives it."""
        for name, value in (("indoor", indoor_c), ("outdoor", weather)):
            if isinstance(value, float) and not AIR_RANGE_C[0] <= value <= AIR_RANGE_C[1]:
                raise InputError(
                    f"The {name} temperature is {value:g}. Give it in °C, between "
                    f"{AIR_RANGE_C[0]:g} and {AIR_RANGE_C[1]:g}."
                )
        if seed < 0:
            raise InputError(f"The seed is {seed}. It must be zero or more.")
        if start != floor_time(start):
            raise InputError(f"A period starts on a whole minute, and {start.isoformat()} does not.")
        if lead_min is None and fleet.measured_at is not None:
            if fleet.measured_at > start:
                raise InputError(
                    f"The fleet was measured at {local_text(fleet.measured_at)}, after the period's start at "
                    f"{local_text(start)}. Choose a later start, or give a lead."
                )
            lead_min = minutes_between(floor_time(fleet.measured_at), start)
        lead_min = DEFAULT_LEAD_MIN if lead_min is None else lead_min
        if not 0 <= lead_min <= MAX_HORIZON_DAYS * 1440:
            raise InputError(
                f"The lead from the snapshot to the period is {lead_min:,.0f} minutes. It must be between "
                f"0 and {MAX_HORIZON_DAYS} days."
            )
        origin = start.astimezone(UTC) - math.ceil(lead_min) * MINUTE
        return cls(
            fleet,
            origin,
            SiteWeather(weather, observed),
            indoor_c,
            assumptions_for(fleet, assumptions),
            (seed,),
        )

    def with_recent(self, telemetry: Telemetry, start: datetime) -> "Prediction":
        """With what the last hours of telemetry say of the weather, and of what no sensor sees."""
        cooling = is_cooling_season(start, self.cooling_months)
        model = model_fleet(self.fleet, self.assumptions, cooling, ())
        now_min = self.origin.timestamp() / 60
        past = {row: own.take(own.minute < now_min + 1) for row, own in telemetry.devices.items()}
        telemetry = Telemetry({row: own for row, own in past.items() if len(own.minute)}, telemetry.notes)
        site, reported = (
            self.site,
            telemetry.weather(model.rows[model.devices.ambient != INDOORS], "the telemetry"),
        )
        if reported and not isinstance(site.weather, float):
            site = replace(site, observed=continued(site.observed, reported, self.origin))
        readings = [telemetry.devices.get(row) for row in model.rows.tolist()]
        step_min = step_for(readings)
        log = Log.of(
            readings, model.devices.rated_power_kw, now_min - RECENT_MIN, step_min, RECENT_MIN // step_min + 1
        )
        fleet = estimated(model, log, [site.past(log.times_s, reported)] if self.fleet.has("house") else [])
        notes = (*telemetry.notes, *_unwatched(fleet, self.origin))
        return replace(self, site=site, fleet=replace(fleet, warnings=(*fleet.warnings, *notes)))

    def outlook(self, first: datetime, last: datetime) -> Outlook:
        """The outlook for the periods that start from `first` to `last`, in the season of the first."""
        cooling, end = is_cooling_season(first, self.cooling_months), last + PERIOD
        model = model_fleet(self.fleet, self.assumptions, cooling, ())
        sites, origin = [self.site], self.origin
        forecasts = forecast_sites(
            sites,
            self.assumptions,
            self.fleet,
            known_at=origin,
            origin=origin,
            end=end,
            seed=self.seed,
        )
        sunlit = sites if self.fleet.has("house") else []
        return Outlook(
            model.devices,
            origin,
            first,
            self.indoor_c,
            forecasts,
            self.assumptions,
            self.seed,
            suns=forecast_suns(
                sunlit, self.assumptions, known_at=origin, origin=origin, end=end, seed=self.seed
            ),
            model_error=model.error(),
        )

    def sizer(self, first: datetime, last: datetime) -> Sizer:
        outlook = self.outlook(first, last)
        return Sizer(outlook, Simulator(outlook.experiment()))

    def powers(self, starts: Sequence[datetime]) -> Iterator[tuple[PeriodPower, Outlook]]:
        """The guaranteed power of each period, in order, with the outlook that it came from."""
        for _, group in groupby(starts, lambda start: is_cooling_season(start, self.cooling_months)):
            season = list(group)
            sizer = self.sizer(season[0], season[-1])
            outlook = sizer.outlook
            for start, power in zip(season, sizer.each_alone(season), strict=True):
                minute = outlook.minute_of(start)
                outdoor_c, baseline_kw = (
                    float(outlook.forecasts[0].expected_c[minute]),
                    float(outlook.baseline_kw[minute]),
                )
                yield (
                    PeriodPower(
                        start, round(outdoor_c, 3), baseline_kw, power[Direction.UP], power[Direction.DOWN]
                    ),
                    outlook,
                )

    def curves(self, start: datetime, points: int) -> dict[Direction, Curve]:
        sizer = self.sizer(start, start)
        sizer.reach(start, ())
        curves = {}
        for direction in Direction:
            evaluator = sizer.evaluator(Obligation("", "", start, direction), ())
            low_kw = sizer.guaranteed_kw(evaluator)
            high_kw = unreachable_power_kw(
                evaluator, sizer.trial_count, evaluator.limit_kw, self.assumptions.tolerance_kw
            )
            powers_kw = np.linspace(low_kw, max(low_kw, high_kw), points)
            curves[direction] = Curve(
                low_kw,
                high_kw,
                supply_curve(evaluator, sizer.trial_count, powers_kw, self.assumptions.confidence),
            )
        return curves

    def observed_now(self, outlook: Outlook) -> "Prediction":
        """This prediction, had a thermometer just read what was expected: it shows what observing is worth."""
        reading = DatedSeries(
            np.array([self.origin.timestamp()]), outlook.forecasts[0].expected_c[:1], "a thermometer"
        )
        return replace(self, site=replace(self.site, observed=reading))


def _unwatched(fleet: Fleet, origin: datetime) -> list[str]:
    needs = fleet.devices["is_available"].to_numpy() & ~fleet.of_model("rc")
    count = int((needs & np.isnan(fleet.stated(UNSEEN + WATCHED))).sum())
    if not count:
        return []
    return [
        f"What no sensor sees is drawn for {counted(count, 'device')}. To estimate it, the snapshot needs their "
        f"state, and the recent telemetry their readings of the hour before {local_text(origin)}, with "
        "ambient_c for a house."
    ]


def period_starts(start: datetime, periods: int) -> list[datetime]:
    if not 1 <= periods <= MAX_HORIZON_DAYS * 96:
        raise InputError(
            f"The number of periods is {periods}. It must be between 1 and {MAX_HORIZON_DAYS * 96}."
        )
    return [start.astimezone(UTC) + k * PERIOD for k in range(periods)]
