"""What vbflex.toml can say. data/example.toml explains each setting."""

from contextlib import suppress
from dataclasses import replace
from datetime import datetime, time
from fnmatch import fnmatchcase
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SecretStr, model_validator
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from vbflex.engine.assumptions import Assumptions, preset_named
from vbflex.fleet.kinds import COOLING_MONTHS
from vbflex.flexibility.holding import Policy
from vbflex.markets.calendar import Deadline
from vbflex.markets.prices.esios import ESIOS_URL
from vbflex.markets.pricing import Costs
from vbflex.markets.rules import MarketRules, ProgrammeRules, read_programme_rules, read_rule_set
from vbflex.markets.terms import Direction, Product
from vbflex.tables import Layout
from vbflex.tables.zones import zone_named
from vbflex.times import MINUTE
from vbflex.weather.open_meteo import OPEN_METEO_URL
from vbflex.weather.pvgis import PVGIS_URL

WEATHER_KEYWORDS = ("pvgis", "synthetic")

Share = Annotated[float, Field(ge=0, le=1)]
Port = Annotated[int, Field(ge=1, le=65535)]


def _web_address(url: str) -> str:
    if not url.startswith(("http://", "https://")):
        raise ValueError("it must start with http:// or https://")
    return url


def _broker_address(url: str) -> str:
    parts = urlsplit(url)
    if parts.password is not None:
        raise ValueError("leave the password out, and set VBFLEX_MQTT_PASSWORD in the environment")
    with suppress(ValueError):
        plain = parts.path in ("", "/") and not (parts.query or parts.fragment or " " in url)
        if parts.scheme in ("mqtt", "mqtts") and parts.hostname and parts.port != 0 and plain:
            return url
    raise ValueError("write it like mqtts://USER@HOST:8883, or mqtt://HOST:1883 without TLS")


def _clock_time(value: object) -> time:
    """pydantic would read 16 as sixteen seconds after midnight."""
    with suppress(ValueError):
        parsed = (
            value if isinstance(value, time) else time.fromisoformat(str(value) if ":" in str(value) else "")
        )
        if not (parsed.second or parsed.microsecond or parsed.tzinfo):
            return parsed
    raise ValueError('write hours and minutes in Madrid, like "16:00"')


def _keyword_or_file(weather: str) -> str:
    return weather.lower() if weather.lower() in WEATHER_KEYWORDS else weather


def _zone_name(name: str) -> str:
    if zone_named(name) is None:
        raise ValueError("write it like UTC, +01:00 or Europe/Madrid")
    return name


Url = Annotated[str, AfterValidator(_web_address)]
ClockTime = Annotated[time, BeforeValidator(_clock_time)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Site(Section):
    name: str = Field(min_length=1)
    latitude: float = Field(ge=-90, le=90)
    longitude: float = Field(ge=-180, le=180)
    weather: Annotated[str, AfterValidator(_keyword_or_file)] = "pvgis"
    open_meteo: bool = False

    @property
    def place(self) -> tuple[float, float]:
        return self.latitude, self.longitude


class FleetSettings(Section):
    indoor_c: float = Field(22.0, ge=-10, le=45)
    cooling_months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = COOLING_MONTHS
    max_age_min: int = Field(30, ge=1, le=1440)
    url: Url | None = None


class PredictionSettings(Section):
    preset: Literal["paper", "field"] = "field"
    risk: float = Field(0.02, gt=0, le=0.5)
    confidence: float = Field(0.995, ge=0.5, lt=1)
    trials: int | None = Field(None, ge=1)
    tolerance_kw: float = Field(1.0, ge=0.001)
    silent_share: Share = 0.0
    outage_probability: Share = 0.0
    outage_share: Share = 0.0
    parameter_error: float = Field(0.0, ge=0, le=0.5)
    switches_per_day: dict[Literal["fridge", "water_heater", "heat_pump"], Annotated[int, Field(ge=12)]] = {}

    @property
    def assumptions(self) -> Assumptions:
        return replace(preset_named(self.preset), **self.model_dump())


class RuleOverrides(Section):
    capacity_gate: ClockTime | None = None
    energy_gate_min: int | None = Field(None, ge=1, le=240)
    energy_first_due: ClockTime | None = None
    minimum_mw: float | None = Field(None, gt=0)
    step_mw: float | None = Field(None, ge=0.001)
    price_limit_eur: float | None = Field(None, gt=0)
    indivisible_bids: bool | None = None
    conditional_links: bool | None = None
    direct_activation: bool | None = None


class MarketSettings(Section):
    enabled: bool = True
    approval: Literal["auto", "manual"] = "manual"
    divisible: bool = True
    direct: bool = False
    up_eur_mwh: float | None = None
    down_eur_mwh: float | None = None
    up_eur_mw: float | None = None
    down_eur_mw: float | None = None
    rules: RuleOverrides = RuleOverrides()

    @staticmethod
    def price_name(product: Product, direction: Direction) -> str:
        return f"{direction}_eur_mw" if product is Product.CAPACITY else f"{direction}_eur_mwh"


class Markets(Section):
    afrr: MarketSettings = MarketSettings()
    mfrr: MarketSettings = MarketSettings()
    rr: MarketSettings = MarketSettings()


class ProgrammeOverrides(Section):
    day_ahead_gate: ClockTime | None = None
    gate_min: int | None = Field(None, ge=15, le=240)
    step_mw: float | None = Field(None, ge=0.001, le=1)


class ProgrammeSettings(Section):
    enabled: bool = False
    tolerance: float = Field(Policy.tolerance, ge=0, le=0.5)
    recovery_min: float = Field(Policy.recovery_min, ge=15, le=480)
    rules: ProgrammeOverrides = ProgrammeOverrides()


class Timing(Section):
    intraday_before_min: int = Field(15, ge=2, le=120)
    daily_before_min: int = Field(60, ge=2, le=600)
    submit_before_min: int = Field(2, ge=1, le=14)

    def run_time(self, deadline: Deadline) -> datetime:
        return deadline.at - (self.daily_before_min if deadline.daily else self.intraday_before_min) * MINUTE

    @model_validator(mode="after")
    def _bids_come_before_submission(self) -> Self:
        if self.submit_before_min >= min(self.intraday_before_min, self.daily_before_min):
            raise ValueError("submit_before_min must be less than intraday_before_min and daily_before_min")
        return self


class InboxLayout(Section):
    model_config = ConfigDict(coerce_numbers_to_str=True)  # a column may be given by its number

    files: str = Field(min_length=1)
    columns: dict[str, str] = {}
    units: dict[str, str] = {}
    timezone: Annotated[str, AfterValidator(_zone_name)] | None = None


class Inbox(Section):
    layouts: tuple[InboxLayout, ...] = ()

    def layout_of(self, name: str) -> Layout:
        """The first whose pattern fits a file's name, in any case."""
        for one in self.layouts:
            if fnmatchcase(name.casefold(), one.files.strip().casefold()):
                return Layout(one.columns, one.units, zone_named(one.timezone or ""))
        return Layout()


class Outbox(Section):
    formats: tuple[Literal["csv", "xlsx", "cim"], ...] = Field(("csv",), min_length=1)
    provider_eic: str | None = Field(None, min_length=1, max_length=16)
    resource_id: str | None = Field(None, min_length=1, max_length=60)


class Services(Section):
    pvgis_url: Url = PVGIS_URL
    open_meteo_url: Url = OPEN_METEO_URL
    esios_url: Url = ESIOS_URL
    webhook_url: Url | None = None
    dask_address: str | None = None


class Serve(Section):
    host: str = "127.0.0.1"
    console_port: Port = 8400
    prefect_port: Port = 4200
    max_upload_mb: int = Field(200, ge=1)

    @property
    def console_url(self) -> str:
        return f"http://{f'[{self.host}]' if ':' in self.host else self.host}:{self.console_port}"


class DispatchSettings(Section):
    broker: Annotated[str, AfterValidator(_broker_address)] | None = None
    ca_file: str | None = None
    dry_run: bool = True
    lease_s: int = Field(180, ge=90, le=900)
    override_min: int = Field(120, ge=1, le=1440)


class Retention(Section):
    snapshot_days: int = Field(7, ge=1, le=36500)
    prefect_days: int = Field(14, ge=1, le=36500)
    telemetry_days: int = Field(21, ge=1, le=36500)


class Simulation(Section):
    enabled: bool = False
    activation: Literal["random", "all", "half", "alternate"] = "random"
    weather: str | None = None  # a dated series that the simulated fleet lives in


class Secrets(BaseSettings):
    """These come from the environment alone."""

    model_config = SettingsConfigDict(env_prefix="VBFLEX_", frozen=True, env_ignore_empty=True)

    esios_token: SecretStr | None = None
    open_meteo_key: SecretStr | None = None
    fleet_token: SecretStr | None = None
    mqtt_password: SecretStr | None = None


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="VBFLEX_", env_nested_delimiter="__", env_ignore_empty=True, extra="forbid", frozen=True
    )

    rule_set: str = "es-2026"
    timezone: ZoneInfo = ZoneInfo("Europe/Madrid")
    seed: int = Field(0, ge=0)
    intraday_share: float = Field(0.5, ge=0, lt=1)
    database_url: str | None = Field(None, repr=False)
    sites: tuple[Site, ...] = Field((Site(name="madrid", latitude=40.417, longitude=-3.704),), min_length=1)
    fleet: FleetSettings = FleetSettings()
    prediction: PredictionSettings = PredictionSettings()
    markets: Markets = Markets()
    programme: ProgrammeSettings = ProgrammeSettings()
    costs: Costs = Costs()
    clock: Timing = Timing()
    inbox: Inbox = Inbox()
    outbox: Outbox = Outbox()
    services: Services = Services()
    serve: Serve = Serve()
    dispatch: DispatchSettings = DispatchSettings()
    retention: Retention = Retention()
    simulation: Simulation = Simulation()

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        """The environment overrides the file, whose values arrive as arguments."""
        return env_settings, init_settings

    @property
    def site_names(self) -> list[str]:
        return [site.name for site in self.sites]

    def market(self, name: str) -> MarketSettings:
        settings: MarketSettings = getattr(self.markets, name)
        return settings

    def market_rules(self) -> dict[str, MarketRules]:
        """The rule set's markets, enabled or not, with this workspace's overrides."""
        return {
            name: MarketRules(**values | self.market(name).rules.model_dump(exclude_none=True))
            for name, values in read_rule_set(self.rule_set).items()
        }

    def programme_rules(self) -> ProgrammeRules:
        overrides = self.programme.rules.model_dump(exclude_none=True)
        return ProgrammeRules(**read_programme_rules(self.rule_set) | overrides)

    def policy(self) -> Policy:
        rules, own = self.programme_rules(), self.programme
        return Policy(
            rules.gate_min, round(1000 * rules.step_mw, 3), own.recovery_min, tolerance=own.tolerance
        )
