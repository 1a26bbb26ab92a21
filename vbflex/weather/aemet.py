"""Observations of AEMET, Spain's weather agency: OpenData's JSON, and the website's CSV of recent hours."""

import re
from dataclasses import replace
from datetime import UTC, tzinfo

from vbflex.tables import Column, Upload
from vbflex.tables.problems import refusal, shown
from vbflex.tables.sheet import Sheet
from vbflex.tables.text import squash
from vbflex.times import MADRID

_OFFICIAL_TIME = ("fechayhoraoficial", "dataihoraoficial", "dataehoraoficial", "dateandofficialtime")
_CANARIES = "Atlantic/Canary"
_OPENING_BYTES = 4096

# These let the table reader find the header.
AEMET_MARKS = tuple(Column(name, "text") for name in ("fint", "idema", *_OFFICIAL_TIME))


def is_aemet(sheet: Sheet) -> bool:
    titles = set(map(squash, sheet.header))
    return not titles.isdisjoint(_OFFICIAL_TIME) or (
        "fint" in titles and not titles.isdisjoint(("ta", "idema"))
    )


def from_aemet(sheet: Sheet, zone: tzinfo) -> tuple[Sheet, tzinfo]:
    """The common table, and the zone of its times. `zone` only tells whether the station is in the Canaries."""
    titles = [squash(title) for title in sheet.header]
    if not set(titles).isdisjoint(_OFFICIAL_TIME):
        names = dict.fromkeys(_OFFICIAL_TIME, "time")
        zone = zone if str(zone) == _CANARIES else MADRID
    else:
        names, zone = {"fint": "time", "ta": "temp_air_c"}, UTC  # older replies leave the offset out
        if "ta" not in titles:
            raise refusal(sheet.name, "this AEMET station reports no air temperature (ta). Choose another.")
        stations = [title for title in ("idema", "ubi") if title in titles]
        if stations and "site" not in titles:
            codes = set(sheet.cells[titles.index(stations[0])].unique().to_pylist()) - {""}
            names |= {stations[-1]: "site"} if len(codes) > 1 else {}
    header = [names.get(key, title) for key, title in zip(titles, sheet.header, strict=True)]
    return replace(sheet, header=header, above=[]), zone


def refuse_other_aemet_replies(upload: Upload) -> None:
    """OpenData's replies that are easily taken for its observations."""
    opening = upload.content[:_OPENING_BYTES].replace(b"\0", b"").decode("latin-1")
    keys = set(re.findall(r'"(\w+)"\s*:', opening))
    said = re.search(r'"descripcion"\s*:\s*"([^"]*)"', opening)
    if {"estado", "datos"} <= keys and "aemet.es" in opening:
        message = "this AEMET reply only says where the data is. Download the address under datos."
    elif said and keys == {"descripcion", "estado"}:
        message = f"this is a service's error reply, not data: {shown(said[1], 200)}."
    elif {"indicativo", "fecha", "tmed"} <= keys or {"origen", "productor", "prediccion"} <= keys:
        message = (
            "this AEMET file holds daily values or a forecast. "
            "Download a station's hourly observations (observacion/convencional)."
        )
    else:
        return
    raise refusal(upload.name, message)
