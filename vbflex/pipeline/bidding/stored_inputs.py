"""What a bidding run knew, in a form that is stored with it, so that its bids can be computed again."""

import zlib
from datetime import datetime

import numpy as np
from pydantic import BaseModel, field_validator

from vbflex.engine.assumptions import BEYOND_THE_PAPER, Assumptions
from vbflex.fleet.model import model_fleet
from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.holding import Holding, Policy
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import Outlook
from vbflex.markets.rules import MarketRules
from vbflex.weather.forecast import Forecast
from vbflex.weather.sun import SunForecast

# What changed in the sizing with each new number of the method. Add to it whenever the same inputs may give
# another guarantee.
METHOD_CHANGES = {
    2: "no guarantee may exceed the energy that the devices' bands can hold",
    3: "every trial now calls each of the other bids, and goes on past a failure",
}
METHOD = max(METHOD_CHANGES)


class StoredForecast(BaseModel):
    expected_c: list[float]
    knots_min: list[float]
    errors_c: list[list[float]]
    source: str

    @classmethod
    def of(cls, forecast: Forecast) -> "StoredForecast":
        return cls(
            expected_c=forecast.expected_c.tolist(),
            knots_min=forecast.knots_min.tolist(),
            errors_c=forecast.errors_c.tolist(),
            source=forecast.source,
        )

    def restored(self) -> Forecast:
        return Forecast(
            np.array(self.expected_c), np.array(self.knots_min), np.array(self.errors_c), self.source
        )


class StoredSun(BaseModel):
    expected_w_m2: list[float]
    knots_min: list[float]
    errors: list[list[float]]
    scale_w_m2: list[float]
    source: str

    @classmethod
    def of(cls, sun: SunForecast) -> "StoredSun":
        return cls.model_validate(
            {name: np.asarray(getattr(sun, name)).tolist() for name in cls.model_fields}
        )

    def restored(self) -> SunForecast:
        arrays = (self.expected_w_m2, self.knots_min, self.errors, self.scale_w_m2)
        expected_w_m2, knots_min, errors, scale_w_m2 = (np.array(values) for values in arrays)
        return SunForecast(expected_w_m2, knots_min, errors, scale_w_m2, self.source)


class StoredHolding(BaseModel):
    policy: Policy
    open_from: datetime
    reserve_used: list[float] = []  # flat, by [trial, hour, direction]
    hours: int = 0

    def restored(self) -> Holding:
        used = np.reshape(self.reserve_used, (-1, self.hours, 2)) if self.reserve_used else None
        return Holding(self.policy, self.open_from, used)


class RunInputs(BaseModel):
    origin: datetime
    first_period: datetime
    indoor_c: float
    cooling_season: bool
    sites: list[str]
    forecasts: list[StoredForecast]
    assumptions: Assumptions
    seed: tuple[int, ...]
    fixed_baselines_kw: dict[datetime, float]
    standing: list[Obligation]
    rules: MarketRules | None = None
    share: float = 1.0
    planned: list[Obligation] = []  # the run's own bids, as its later periods had to treat them
    faced_kw: dict[str, dict[str, float]] = {}  # in a check: by bid, the volumes that it was sized against
    suns: list[StoredSun] = []
    method: int = 1
    holding: StoredHolding | None = None

    @field_validator("assumptions", mode="before")
    @classmethod
    def _split_switch(cls, stored: object) -> object:
        """Format 0002 has one switch, `realistic`, for all that the paper leaves out."""
        if isinstance(stored, dict) and "realistic" in stored:
            return dict.fromkeys(BEYOND_THE_PAPER, stored["realistic"]) | stored
        return stored

    def outlook(self, fleet: Fleet) -> Outlook:
        model = model_fleet(fleet, self.assumptions, self.cooling_season, self.sites)
        forecasts = [forecast.restored() for forecast in self.forecasts]
        return Outlook(
            model.devices,
            self.origin,
            self.first_period,
            self.indoor_c,
            forecasts,
            self.assumptions,
            self.seed,
            self.fixed_baselines_kw,
            [sun.restored() for sun in self.suns],
            model.error(),
            self.holding.restored() if self.holding else None,
        )

    def to_bytes(self) -> bytes:
        return zlib.compress(self.model_dump_json().encode())

    @classmethod
    def from_bytes(cls, content: bytes) -> "RunInputs":
        return cls.model_validate_json(zlib.decompress(content))
