"""Tells from a file's content which kind of input it is."""

from collections.abc import Callable, Sequence
from typing import Literal

from vbflex.errors import InputError
from vbflex.fleet.columns import FLEET_COLUMNS
from vbflex.fleet.home_assistant import holds_devices
from vbflex.fleet.meters import METERED_COLUMNS
from vbflex.markets.documents.answer_files import looks_like_results
from vbflex.markets.prices.reading import PRICE_COLUMN, SERIES_COLUMNS, speaks_of_prices
from vbflex.markets.prices.sources.detection import PUBLISHER_MARKS, is_market_document, is_published
from vbflex.markets.reserve_use import SHARE_COLUMNS
from vbflex.tables import Upload
from vbflex.tables.columns import Headers
from vbflex.tables.home_assistant import ENTITY_COLUMNS, is_home_assistant
from vbflex.tables.reading import open_sheet
from vbflex.weather.aemet import AEMET_MARKS, is_aemet, refuse_other_aemet_replies
from vbflex.weather.home_assistant import has_outdoor_entity
from vbflex.weather.reading import WEATHER_COLUMNS

InputKind = Literal["snapshot", "observations", "results", "prices", "activations", "meters"]

_IDENTITY = [column for column in FLEET_COLUMNS if column.required]
_STATE = [column for column in FLEET_COLUMNS if column.name in ("kind", "temperature_c", "is_on")]
_AIR = [column for column in WEATHER_COLUMNS if column.name == "temp_air_c"]
_PRICES = (PRICE_COLUMN, *SERIES_COLUMNS)
_KNOWN = (
    *(*FLEET_COLUMNS, *WEATHER_COLUMNS, *_PRICES, *SHARE_COLUMNS, *METERED_COLUMNS),
    *(*PUBLISHER_MARKS, *AEMET_MARKS, *ENTITY_COLUMNS),
)


def kind_of_input(upload: Upload, registered_ids: Callable[[], Sequence[str]]) -> InputKind:
    """`registered_ids` is asked only for Home Assistant's files, whose plain sensors may be those of devices."""
    if looks_like_results(upload):
        return "results"
    if is_market_document(upload):
        return "prices"
    refuse_other_aemet_replies(upload)
    sheet = open_sheet(upload, _KNOWN)
    if is_published(sheet):
        return "prices"
    if is_home_assistant(sheet):
        is_weather = has_outdoor_entity(sheet) and not holds_devices(sheet, registered_ids())
        return "observations" if is_weather else "snapshot"
    header = sheet.header
    priced = Headers(_PRICES).score(header)
    # A snapshot may have a power too.
    if Headers(METERED_COLUMNS).score(header) and not (priced or Headers([*_STATE, *_AIR]).score(header)):
        return "meters"
    if Headers(_IDENTITY).score(header) > priced:
        return "snapshot"
    if Headers(_AIR).score(header) or is_aemet(sheet):
        return "observations"
    if Headers(SHARE_COLUMNS).score(header) > priced:
        return "activations"
    if priced or any(map(speaks_of_prices, header)):
        return "prices"
    raise InputError(
        f"{upload.name}: its header is not that of a snapshot (device_id, kind), of observations "
        "(time, temp_air_c), of results (bid_id, outcome), of prices (time, series, price), of activations "
        "(time, afrr_up, afrr_down) or of meter readings (time, consumption_kw). "
        "If it has these under other headers, name them under [[inbox.layouts]] in vbflex.toml."
    )
