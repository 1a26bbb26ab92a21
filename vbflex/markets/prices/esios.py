"""A day's prices from ESIOS. Red Eléctrica's terms forbid needless requests, so whole days are cached."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import partial
from pathlib import Path
from typing import NamedTuple

from vbflex import web
from vbflex.errors import InputError, ServiceError, VbflexError
from vbflex.files import write_atomically
from vbflex.markets.prices.indicators import has_no_values, indicator_for
from vbflex.markets.prices.reading import Prices, check_series, read_prices
from vbflex.tables import TableError, Upload
from vbflex.times import MADRID, PERIOD

ESIOS_URL = "https://api.esios.ree.es/indicators"
SOURCE = "ESIOS (Red Eléctrica)"
_ACCEPT = "application/json; application/vnd.esios-api-v1+json"


@dataclass(frozen=True, kw_only=True)
class FetchedPrices(Prices):
    incomplete: frozenset[str]  # the series of which ESIOS has not every period
    failed: dict[str, str]  # the series that it did not give, each with the reason


class _Reply(NamedTuple):
    prices: dict[datetime, float]
    warnings: tuple[str, ...]
    whole: bool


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
) -> FetchedPrices:
    """The prices of one delivery day. What is not published yet is left out, with a warning.

    One indicator's failure does not lose the others.

    Raises:
        InputError: for an unknown series, or when ESIOS refuses the key for all of them.
        ServiceError: when it gives no usable reply for any, and none is cached.
    """
    wanted: dict[int, list[str]] = {}
    for name in dict.fromkeys(series):
        check_series(name)
        wanted.setdefault(indicator_for(name, day), []).append(name)
    start, end = (datetime.combine(day + timedelta(days), time(), MADRID).astimezone(UTC) for days in (0, 1))
    periods = [start + count * PERIOD for count in range((end - start) // PERIOD)]

    get = partial(
        web.get,
        service="ESIOS",
        timeout_s=timeout_s,
        attempts=attempts,
        backoff_s=backoff_s,
        cache_dir=cache_dir,
    )
    values: dict[str, dict[datetime, float]] = {}
    warnings: list[str] = []
    incomplete: set[str] = set()
    errors: dict[str, VbflexError] = {}
    for indicator, names in wanted.items():
        cached = cache_dir / f"esios_{indicator}_{day}.json"
        found = _Reply({}, (), whole=False)
        with suppress(OSError, ServiceError):
            found = _parse(cached.read_bytes(), names[0], periods)
        if not found.whole:
            try:
                content = _download(get, url, api_key.strip(), indicator, periods)
                found = _parse(content, names[0], periods)
            except (ServiceError, InputError) as error:
                errors |= dict.fromkeys(names, error)
                continue
            warnings += found.warnings
            if len(found.prices) < len(periods):
                warnings.append(
                    f"{' and '.join(names)}: ESIOS has {len(found.prices)} of the {len(periods)} periods of {day}."
                )
            if found.whole:
                try:
                    write_atomically(cached, content)
                except VbflexError as error:
                    warnings.append(f"The prices are not cached. {error}")
            else:
                incomplete.update(names)
        values |= {name: dict(found.prices) for name in names if found.prices}
    if errors and errors.keys() == set(series):
        raise errors[series[0]]
    failed = {name: str(error) for name, error in errors.items()}
    return FetchedPrices(values, SOURCE, tuple(warnings), incomplete=frozenset(incomplete), failed=failed)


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


def _parse(content: bytes, series: str, periods: list[datetime]) -> _Reply:
    """The reply's prices for these periods. A day with a bridged gap is not whole, since ESIOS may yet fill it."""
    with suppress(ValueError, RecursionError):
        if has_no_values(json.loads(content)):
            return _Reply({}, (), whole=False)
    try:
        prices = read_prices(Upload("its reply", content), series=series)
    except TableError as error:
        raise ServiceError(f"ESIOS sent no usable prices for {series}. In {error}") from None
    found = {start: prices.values[series][start] for start in periods if start in prices.values[series]}
    bridged = any("bridged" in warning for warning in prices.warnings)
    return _Reply(found, prices.warnings, whole=len(found) == len(periods) and not bridged)
