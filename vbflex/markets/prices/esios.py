"""A day's prices from ESIOS. Red Eléctrica's terms forbid needless requests, so whole days are cached."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from functools import partial
from pathlib import Path

from vbflex import web
from vbflex.errors import InputError, ServiceError, VbflexError
from vbflex.files import write_atomically
from vbflex.markets.prices.indicators import has_no_values, indicator_for
from vbflex.markets.prices.reading import Prices, check_series, read_prices
from vbflex.tables import TableError, Upload
from vbflex.times import MADRID, PERIOD

ESIOS_URL = "https://api.esios.ree.es/indicators"
_ACCEPT = "application/json; application/vnd.esios-api-v1+json"


def fetch_prices(
    series: Sequence[str],
    day: date,
    *,
    api_key: str,
    cache_dir: Path,
    url: str = ESIOS_URL,
    timeout_s: float = 30,
    attempts: int = 3,
    backoff_s: float = 1.0,
) -> Prices:
    """The prices of one delivery day. What is not published yet is left out, with a warning.

    Raises:
        InputError: for an unknown series, or when ESIOS refuses the key.
        ServiceError: when it gives no usable reply and the day is not cached.
    """
    wanted: dict[int, list[str]] = {}
    for name in dict.fromkeys(series):
        check_series(name)
        wanted.setdefault(indicator_for(name, day), []).append(name)
    start, end = (datetime.combine(day + timedelta(days), time(), MADRID).astimezone(UTC) for days in (0, 1))
    periods = [start + count * PERIOD for count in range((end - start) // PERIOD)]

    get = partial(web.get, service="ESIOS", timeout_s=timeout_s, attempts=attempts, backoff_s=backoff_s)
    values: dict[str, dict[datetime, float]] = {}
    warnings: list[str] = []
    for indicator, names in wanted.items():
        cached = cache_dir / f"esios_{indicator}_{day}.json"
        prices: dict[datetime, float] = {}
        gaps: tuple[str, ...] = ()
        with suppress(OSError, ServiceError):
            prices, gaps = _parse(cached.read_bytes(), names[0], periods)
        if gaps or len(prices) < len(periods):
            content = _download(get, url, api_key.strip(), indicator, periods)
            prices, gaps = _parse(content, names[0], periods)
            warnings += gaps
            if len(prices) < len(periods):
                warnings.append(
                    f"{' and '.join(names)}: ESIOS has {len(prices)} of the {len(periods)} periods of {day}."
                )
            elif not gaps:
                try:
                    write_atomically(cached, content)
                except VbflexError as error:
                    warnings.append(f"The prices are not cached. {error}")
        values |= {name: dict(prices) for name in names if prices}
    return Prices(values, "ESIOS (Red Eléctrica)", tuple(warnings))


def _download(
    get: Callable[..., bytes], url: str, api_key: str, indicator: int, periods: list[datetime]
) -> bytes:
    if not api_key:
        raise InputError("ESIOS needs an API key, which Red Eléctrica gives on request.")
    # No time_trunc: asked for hours, ESIOS seems to add up the quarter-hours.
    params = {
        "start_date": f"{periods[0]:%Y-%m-%dT%H:%M:%SZ}",
        "end_date": f"{periods[-1]:%Y-%m-%dT%H:%M:%SZ}",
    }
    headers = {"x-api-key": api_key, "Accept": _ACCEPT}
    try:
        return get(f"{url.rstrip('/')}/{indicator}", params=params, headers=headers, secrets=[api_key])
    except web.RefusedError as error:
        if error.status in (401, 403):
            raise InputError(f"{error} Check the API key.") from None
        raise


def _parse(
    content: bytes, series: str, periods: list[datetime]
) -> tuple[dict[datetime, float], tuple[str, ...]]:
    """The reply's prices for these periods, and the warnings about its gaps."""
    with suppress(ValueError, RecursionError):
        if has_no_values(json.loads(content)):
            return {}, ()
    try:
        prices = read_prices(Upload("its reply", content), series=series)
    except TableError as error:
        raise ServiceError(f"ESIOS sent no usable prices for {series}. In {error}") from None
    found = prices.values[series]
    return {start: found[start] for start in periods if start in found}, prices.warnings
