"""The weather that a workspace has for each of its sites."""

import hashlib
import json
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from vbflex.errors import InputError, ServiceError
from vbflex.files import write_atomically
from vbflex.flexibility.outlook import SiteWeather
from vbflex.pipeline.workspace.alerts import report
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.pipeline.workspace.settings import Site
from vbflex.store.series import load_observations
from vbflex.times import local_text
from vbflex.weather.climate import synthetic_madrid
from vbflex.weather.open_meteo import fetch_forecast
from vbflex.weather.pvgis import fetch_typical_year
from vbflex.weather.reading import read_weather
from vbflex.weather.series import HOUR_S, DatedSeries, Weather, if_any_known

FRESH_OBSERVATION_H = 2  # hourly readings that arrive up to an hour late

_HISTORY = timedelta(days=3 * 365)
_FRESH_FORECAST = timedelta(minutes=55)
_USABLE_FORECAST = timedelta(hours=12)
_FORECAST_REACH_H = 36


@dataclass(frozen=True, eq=False)
class WorkspaceWeather:
    sites: list[SiteWeather]
    notes: list[str]  # each fallback that was taken


def gather_weather(workspace: Workspace, now: datetime) -> WorkspaceWeather:
    """The best that is known at `now`. No source stands in for another without a note."""
    sites, notes = [], []
    for site in workspace.settings.sites:
        with workspace.database.reading() as session:
            observed = load_observations(session, site.name, now - _HISTORY, now)
        weather: Weather | None = None
        if site.open_meteo:
            weather, problem = _open_meteo(workspace, site, now)
            report(workspace, "service_down", problem, now, subject=f"open-meteo {site.name}")
            notes += [problem] if problem else []
        sites.append(SiteWeather(weather or configured_weather(workspace, site), observed, site.place))
    return WorkspaceWeather(sites, notes)


def is_fresh(observed: DatedSeries | None, at_s: float) -> bool:
    return observed is not None and bool(at_s - observed.epoch_s[-1] <= FRESH_OBSERVATION_H * HOUR_S)


def configured_weather(workspace: Workspace, site: Site) -> Weather:
    """What the site's `weather` setting names."""
    if site.weather == "pvgis":
        url = workspace.settings.services.pvgis_url
        return fetch_typical_year(
            site.latitude,
            site.longitude,
            cache_dir=workspace.folder("cache/pvgis"),
            url=url,
            timeout_s=20,
            attempts=3,
        )
    return synthetic_madrid() if site.weather == "synthetic" else weather_file(workspace, site.weather)


def weather_file(workspace: Workspace, name: str) -> Weather:
    path = workspace.root / name
    return _read_once(path, path.stat().st_mtime_ns if path.exists() else 0, workspace.settings.timezone)


@lru_cache(maxsize=64)
def _read_once(path: Path, _modified_ns: int, zone: ZoneInfo) -> Weather:
    weather = read_weather(path, zone=zone)
    return replace(weather, source=weather.source.replace(str(path), path.name))


def _open_meteo(workspace: Workspace, site: Site, now: datetime) -> tuple[DatedSeries | None, str | None]:
    """A forecast that covers the coming hours, and what went wrong in getting it."""
    url, key = workspace.settings.services.open_meteo_url, workspace.secrets.open_meteo_key
    name = hashlib.sha256(f"{url} {site.latitude} {site.longitude}".encode()).hexdigest()[:16]
    path = workspace.folder("cache/open-meteo") / f"{name}.json"
    cached, fetched_at = _read_cached(path)
    usable = (
        cached is not None and _covers(cached, now) and timedelta(0) <= now - fetched_at <= _USABLE_FORECAST
    )
    if usable and now - fetched_at <= _FRESH_FORECAST:
        return cached, None
    try:
        series = fetch_forecast(
            site.latitude,
            site.longitude,
            url=url,
            api_key=key.get_secret_value() if key else None,
            cache_dir=path.parent,
        )
        if not _covers(series, now):
            raise ServiceError(f"Open-Meteo's forecast does not cover the next {_FORECAST_REACH_H} hours.")
    except (ServiceError, InputError) as error:
        if usable:
            return (
                cached,
                f"{error} The forecast fetched at {local_text(fetched_at)} is used for {site.name}.",
            )
        return None, f"{error} The typical year, with its wider margin, is used for {site.name}."
    record = {
        "fetched_s": now.timestamp(),
        "source": series.source,
        "epoch_s": series.epoch_s.tolist(),
        "temp_air_c": series.temp_air_c.tolist(),
        "ghi_w_m2": None if series.ghi_w_m2 is None else series.ghi_w_m2.tolist(),
    }
    write_atomically(path, json.dumps(record).encode())
    return series, None


def _read_cached(path: Path) -> tuple[DatedSeries | None, datetime]:
    try:
        record = json.loads(path.read_bytes())
        series = DatedSeries(
            np.array(record["epoch_s"], float),
            np.array(record["temp_air_c"], float),
            record["source"],
            ghi_w_m2=if_any_known(np.array(record.get("ghi_w_m2"), float)),
        )
        return series, datetime.fromtimestamp(record["fetched_s"], UTC)
    except (OSError, ValueError, KeyError, TypeError):
        return None, datetime.fromtimestamp(0, UTC)


def _covers(series: DatedSeries, now: datetime) -> bool:
    return not np.isnan(
        series.sample(now.timestamp() + HOUR_S * np.arange(-24.0, _FORECAST_REACH_H + 1))
    ).any()
