"""Forecasts from Open-Meteo. Its free API is for non-commercial use; a business needs a key."""

from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

from vbflex import web
from vbflex.errors import InputError, ServiceError
from vbflex.tables import TableError, Upload
from vbflex.weather.pvgis import check_coordinates
from vbflex.weather.reading import OPEN_METEO_CREDIT, read_weather
from vbflex.weather.series import DatedSeries

OPEN_METEO_URL = "https://api.open-meteo.com/v1/forecast"


def fetch_forecast(
    latitude: float,
    longitude: float,
    *,
    url: str = OPEN_METEO_URL,
    api_key: str | None = None,
    timeout_s: float = 10,
    attempts: int = 2,
    backoff_s: float = 1.0,
    cache_dir: Path | None = None,
) -> DatedSeries:
    """Hourly temperature and irradiance of the past two days, today and the next two, in UTC days.

    Raises:
        InputError: when Open-Meteo finds fault with the place or the key.
        ServiceError: when it gives no forecast.
    """
    check_coordinates(latitude, longitude)
    params: dict[str, str | float] = {
        "latitude": f"{latitude:.4f}",
        "longitude": f"{longitude:.4f}",
        "hourly": "temperature_2m,shortwave_radiation_instant",
        "past_days": 2,
        "forecast_days": 3,
    }
    if api_key:
        params["apikey"] = api_key
    try:
        content = web.get(
            customer_url(url) if api_key else url,
            service="Open-Meteo",
            params=params,
            timeout_s=timeout_s,
            attempts=attempts,
            backoff_s=backoff_s,
            cache_dir=cache_dir,
            secrets=[api_key or ""],
        )
        forecast = read_weather(Upload("its reply", content))
    except web.RefusedError as error:
        if error.status == 400:
            raise InputError(str(error)) from None
        raise
    except TableError as error:
        said = str(error).replace(api_key, "***") if api_key else error
        raise ServiceError(f"Open-Meteo sent no usable forecast. In {said}") from None
    if not isinstance(forecast, DatedSeries):
        raise ServiceError("Open-Meteo sent no usable forecast. Its reply is a typical year.")
    return replace(
        forecast, source=f"Open-Meteo forecast at {latitude:.3f}, {longitude:.3f} ({OPEN_METEO_CREDIT})"
    )


def customer_url(url: str) -> str:
    """The address that takes a key. Only Open-Meteo's own hosts have one; a mirror or a proxy is left alone.

    >>> customer_url(OPEN_METEO_URL)
    'https://customer-api.open-meteo.com/v1/forecast'
    """
    parts = urlsplit(url)
    if parts.netloc.endswith(".open-meteo.com") and not parts.netloc.startswith("customer-"):
        return parts._replace(netloc=f"customer-{parts.netloc}").geturl()
    return url
