"""Reading weather files: PVGIS and EPW typical years, Open-Meteo and AEMET files, and dated tables."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow.compute as pc

from vbflex.tables import Column, Source, Upload
from vbflex.tables.columns import TIME_ALIASES, Headers
from vbflex.tables.home_assistant import ENTITY_COLUMNS
from vbflex.tables.problems import listed, refusal, shown
from vbflex.tables.reading import convert, open_sheet
from vbflex.tables.sheet import Sheet, mask_of
from vbflex.tables.sources import load
from vbflex.tables.text import squash
from vbflex.times import MADRID
from vbflex.weather.aemet import AEMET_MARKS, from_aemet, is_aemet, refuse_other_aemet_replies
from vbflex.weather.dated import check_readings, series_by_site
from vbflex.weather.doubts import doubts
from vbflex.weather.home_assistant import outdoor_sheet
from vbflex.weather.irradiance import add_irradiance, find_irradiance
from vbflex.weather.open_meteo_tables import stated_above, temperature_table
from vbflex.weather.series import DatedSeries, TypicalYear
from vbflex.weather.typical import is_epw, is_typical, read_epw, typical_year, widened_if_epw

OPEN_METEO_CREDIT = "weather data by Open-Meteo.com, CC BY 4.0"

_TEMPERATURE_ALIASES = (
    *("T2m", "temperature_2m", "air_temperature", "outdoor", "outdoor_temperature", "outdoor_temp"),
    *("outside_temperature", "outside_temp", "temp_out", "air_temp", "dry_bulb", "dry_bulb_temperature"),
    *("temperatura_exterior", "temp_exterior", "temp_ext", "temperatura_del_aire", "temperatura_aire"),
    *("temperature", "temperatura", "temp", "temperatura_media", "temp_media"),
)
WEATHER_COLUMNS = (
    Column("time", "time", aliases=(*TIME_ALIASES, "valid_time"), required=True),
    Column("temp_air_c", "number", "c", _TEMPERATURE_ALIASES, required=True, gaps=True),
    Column("site", "text", aliases=("emplazamiento", "station", "estación")),
    Column("synthetic", "flag"),
)
_PVGIS_STAMP = r"^\d{8}:\d{4}$"


def read_weather(source: Source, *, zone: ZoneInfo = MADRID) -> TypicalYear | DatedSeries:
    """A typical year (PVGIS CSV, JSON or EPW, or another EPW), or the dated series of one place.

    Times without an offset are in `zone`, unless the file's format says otherwise.

    Raises:
        TableError: with every problem found, up to a cap.
    """
    sheet = _open(widened_if_epw(load(source)))
    if _pvgis_product(sheet) == "hourly":
        raise refusal(
            sheet.name,
            "this is a PVGIS hourly series of particular years, not a typical year. "
            "Download the typical meteorological year (TMY) instead.",
        )
    weather = _read(sheet, zone)
    if isinstance(weather, TypicalYear):
        return weather
    if len(weather) > 1:
        sites = listed(map(shown, weather), len(weather))
        raise refusal(
            sheet.name, f"the file holds several sites ({sites}), where the weather of one is needed."
        )
    return next(iter(weather.values()))


def read_observations(
    source: Source, *, zone: ZoneInfo = MADRID, one_site: bool = False
) -> dict[str | None, DatedSeries]:
    """Dated readings for each value of the `site` column. Rows without a site are under None.

    For a caller that has only `one_site`, a file's single `station` is that site, whatever it is called.
    """
    sheet = _open(load(source))
    if one_site:
        stations = [at for at, title in enumerate(sheet.header) if squash(title) in ("station", "estacion")]
        sheet.drop([at for at in stations if len(sheet.cells[at].unique()) == 1])
    weather = _read(sheet, zone)
    if isinstance(weather, TypicalYear):
        message = "this is a typical year, not observations. Give a table of real times with temp_air_c."
        raise refusal(sheet.name, message)
    return weather


def _open(upload: Upload) -> Sheet:
    refuse_other_aemet_replies(upload)
    sheet = open_sheet(upload, (*WEATHER_COLUMNS, *AEMET_MARKS, *ENTITY_COLUMNS))
    return temperature_table(upload, sheet, Headers(WEATHER_COLUMNS))


def _read(sheet: Sheet, zone: tzinfo) -> TypicalYear | dict[str | None, DatedSeries]:
    if is_epw(sheet):
        return read_epw(sheet)
    sheet = outdoor_sheet(sheet)
    source = sheet.name
    product = _pvgis_product(sheet)
    if product:
        sheet, zone, source = _without_legend(sheet), UTC, f"PVGIS {sheet.name}"
    elif is_aemet(sheet):
        (sheet, zone), source = from_aemet(sheet, zone), f"AEMET {sheet.name}"
    elif offset := _open_meteo_zone(sheet):
        zone, source = offset, f"{sheet.name} ({OPEN_METEO_CREDIT})"
        _state_open_meteo_unit(sheet)
    sun = find_irradiance(sheet)
    header = [sheet.as_written(at) for at in range(len(sheet.header))]
    table = convert(
        sheet, WEATHER_COLUMNS, zone=zone, series_by=("site",), read_apart=sun.title if sun else None
    )
    if source != sheet.name:
        table.notes.clear()  # a service's other variables and its preamble are expected
        table.assumed_zone = None  # its format says the zone
    if product == "typical" or is_typical(table):
        table.raise_problems()
        warnings = add_irradiance(table, sun)
        return typical_year(table, f"{'PVGIS ' if product else ''}typical year {sheet.name}", warnings)
    check_readings(table)
    table.raise_problems()
    table.notes += [*add_irradiance(table, sun), *doubts(table, header)]
    return series_by_site(table, source, trailing_ghi=sun is not None and sun.trailing)


def _pvgis_product(sheet: Sheet) -> str | None:
    """Which of PVGIS's products this is, "typical" or "hourly". They head their time column differently."""
    titles = [squash(title) for title in sheet.header]
    preamble = {squash(cell) for row in sheet.above for cell in row}
    if any(cell.startswith("radiationdatabase") for cell in preamble):
        return "hourly"
    if {"month", "year"} <= preamble and "timeutc" in titles:
        return "typical"
    for title, product in (("timeutc", "typical"), ("time", "hourly")):
        if (
            title in titles
            and mask_of(pc.match_substring_regex(sheet.cells[titles.index(title)], _PVGIS_STAMP)).any()
        ):
            return product
    if "timeutc" not in titles and any(
        cell.startswith("latitudedecimaldegrees") for cell in (*titles, *preamble)
    ):
        raise refusal(sheet.name, "this PVGIS file is truncated, or is not a typical year. Download the TMY.")
    return None


def _without_legend(sheet: Sheet) -> Sheet:
    headers = Headers(WEATHER_COLUMNS[:1])
    times = next(
        (cells for title, cells in zip(sheet.header, sheet.cells, strict=True) if headers.match(title)), None
    )
    if times is None:
        return sheet
    last = np.flatnonzero(mask_of(pc.match_substring_regex(times, r"^\d"))).max(initial=-1)
    sheet = sheet.keep(np.arange(len(sheet.lines)) <= last)
    sheet.problems = [
        problem for problem in sheet.problems if (problem.line or 0) <= sheet.lines.max(initial=0)
    ]
    return sheet


def _open_meteo_zone(sheet: Sheet) -> tzinfo | None:
    """Open-Meteo writes all times of a reply at one offset, even across a change of the clocks."""
    stated = sheet.shared | stated_above(sheet)
    if "utc_offset_seconds" not in stated:
        return None
    if "location_id" in stated:
        raise refusal(sheet.name, "this Open-Meteo file holds several places. Ask for one in each file.")
    try:
        # A spreadsheet may group its thousands.
        seconds = re.sub(r"[.,\s](?=[1-9]00\b)", "", stated["utc_offset_seconds"])
        return timezone(timedelta(seconds=float(seconds.replace(",", "."))))
    except (ValueError, OverflowError):
        raise refusal(sheet.name, f"utc_offset_seconds is {shown(stated['utc_offset_seconds'])}.") from None


def _state_open_meteo_unit(sheet: Sheet) -> None:
    """Its JSON keeps units apart from the values. Put the temperature's into the header, as its CSV does."""
    reply = sheet.document[0] if isinstance(sheet.document, list) else sheet.document
    if isinstance(reply, dict) and "temperature_2m" in sheet.header:
        for units in (reply.get("hourly_units"), reply.get("minutely_15_units")):
            if isinstance(units, dict) and "temperature_2m" in units:
                sheet.header[sheet.header.index("temperature_2m")] += (
                    f" ({squash(str(units['temperature_2m']))})"
                )
                return
