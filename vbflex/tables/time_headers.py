"""What a header says that its column is of a time: the date, a part of it, or a clock and how that counts."""

import re

from vbflex.tables.numbering import Counting
from vbflex.tables.text import squash
from vbflex.tables.zones import without_zone

DATES = ("date", "fecha", "data", "day", "dia", "deliverydate", "deliveryday", "fechadeentrega")
DATE_PARTS = (("year", "ano", "anio", "yr"), ("month", "mes", "mo"), ("day", "dia", "dy"))
MINUTES = ("minute", "minuto")

_FILLER = "(?:date|time|stamp|hour|periodo?|intervalo?|delivery|valid|mtu|fecha|hora|del?|of|the|y){0,5}"
_CLOCKS: dict[Counting, str] = {
    "start": f"{_FILLER}(?:start|starting|begin|beginning|from|inicio|desde){_FILLER}",
    "hour": "time|horas?|hours?|hr|hourofday|horadeldia|horamin|hhmm",
    "end": f"he|{_FILLER}(?:end|ending|fin|final|hasta){_FILLER}",
    "period": "(?:settlement|delivery)?period|periodo|intervalo?|mtu|isp|tramo|franja",
    "quarter": "quarter|quarterhour|qh|cuarto|cuartodehora|cuartohorario",
}
_SPAN = re.compile(r"[(\[]\d+ ?[-–] ?\d+[)\]]")


def key_of(header: str) -> str:
    """
    >>> key_of("Hora (1-24)"), key_of("HourUTC")
    ('hora', 'hour')
    """
    return squash(_SPAN.sub("", without_zone(header)))


def counting_of(header: str) -> Counting | None:
    """
    >>> [counting_of(header) for header in ("Fecha de inicio", "Time (hour ending)", "Hora UTC", "Weekend")]
    ['start', 'end', 'hour', None]
    """
    key = key_of(header)
    return next((counting for counting, form in _CLOCKS.items() if re.fullmatch(form, key)), None)


def is_time_part(header: str) -> bool:
    """Whether a header may be of a date or a clock alone."""
    return key_of(header) in DATES or counting_of(header) == "hour"
