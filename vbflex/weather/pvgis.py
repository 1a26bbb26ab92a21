"""The typical year of a place, from PVGIS (European Commission, Joint Research Centre)."""

import hashlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from vbflex import web
from vbflex.errors import InputError, ServiceError, VbflexError
from vbflex.files import write_atomically
from vbflex.tables import Source, TableError, Upload
from vbflex.tables.problems import refusal
from vbflex.weather.reading import read_weather
from vbflex.weather.series import TypicalYear

PVGIS_URL = "https://re.jrc.ec.europa.eu/api/v5_3/tmy"


def fetch_typical_year(
    latitude: float,
    longitude: float,
    *,
    cache_dir: Path,
    url: str = PVGIS_URL,
    timeout_s: float = 30,
    attempts: int = 4,
    backoff_s: float = 1.0,
) -> TypicalYear:
    """A typical year does not change, so PVGIS is asked only when the cache has no good copy.

    Raises:
        InputError: when PVGIS has nothing for the place, as at sea.
        ServiceError: when it gives no whole year. Nothing else is ever used in its place.
    """
    check_coordinates(latitude, longitude)
    # Three decimals are about 100 m, and what PVGIS itself keeps.
    lat, lon = (f"{round(degrees, 3) + 0.0:.3f}" for degrees in (latitude, longitude))
    source = f"PVGIS typical year at {lat}, {lon}"
    # The URL holds the version of PVGIS, and another version has another year.
    cached = cache_dir / f"pvgis_tmy_{lat}_{lon}_{hashlib.sha256(url.encode()).hexdigest()[:8]}.csv"
    with suppress(TableError):
        return _parse(cached, source)
    try:
        content = web.get(
            url,
            service="PVGIS",
            params={"lat": lat, "lon": lon, "outputformat": "csv"},
            timeout_s=timeout_s,
            attempts=attempts,
            backoff_s=backoff_s,
            cache_dir=cache_dir,
        )
        year = _parse(Upload("its reply", content), source)
    except web.RefusedError as error:
        if error.status == 400:
            raise InputError(f"No typical year for {lat}, {lon}. {error}") from None
        raise
    except TableError as error:
        raise ServiceError(f"PVGIS sent no usable typical year for {lat}, {lon}. In {error}") from None
    except ServiceError as error:
        raise ServiceError(
            f"{error} There is no cached year for {lat}, {lon}. Try later, or give a file."
        ) from None
    try:
        write_atomically(cached, content)
    except VbflexError as error:
        return replace(year, warnings=(*year.warnings, f"The typical year is not cached. {error}"))
    return year


def check_coordinates(latitude: float, longitude: float) -> None:
    if not (-90 <= latitude <= 90 and -180 <= longitude <= 180):
        raise InputError(
            f"{latitude:g}, {longitude:g} is no place: latitude lies within ±90, longitude within ±180."
        )


def _parse(file: Source, source: str) -> TypicalYear:
    year = read_weather(file)
    if not isinstance(year, TypicalYear):
        raise refusal("its reply", "this is a dated series.")
    return replace(year, source=source)
