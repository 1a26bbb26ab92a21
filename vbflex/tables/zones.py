"""Time zones as people name them: in a flag, a cell, a header or a title."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from vbflex.times import MADRID

MAX_OFFSET = timedelta(hours=14)
NOT_A_ZONE = "which is not a time zone. Write it like UTC, +01:00 or Europe/Madrid."

_CANARY = ZoneInfo("Atlantic/Canary")
# CET alone nearly always means the clocks of central Europe, in summer too.
_WORDS: dict[str, tzinfo] = {
    **dict.fromkeys(("utc", "gmt", "zulu", "z", "universal time", "hora universal", "tiempo universal"), UTC),
    **dict.fromkeys(("cet", "cest", "cet/cest", "hora peninsular"), MADRID),
    **dict.fromkeys(("wet", "west", "wet/west", "hora canaria"), _CANARY),
}
_OFFSET = r"(?P<sign>[-+−]) ?(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?"
_REGIONS = "europe|atlantic|africa|america|asia|australia|pacific|etc"
_MENTION = re.compile(
    rf"(?:(?:utc|(?<!m)gmt)(?: ?{_OFFSET}(?![-/\d]))?"  # also at the end of a word, as in timeUTC
    rf"|(?<![a-z])(?:(?:{_REGIONS})/[a-z_]+(?:/[a-z_]+|[-+]\d+)?|zulu|cet/cest|wet/west|ces?t"
    r"|hora (?:peninsular|canaria|universal)|tiempo universal|universal time))(?![a-z])",
    re.IGNORECASE,
)
_LOCAL = re.compile(r"(?<![a-z])(?:local|oficial|official)(?![a-z]| standard)", re.IGNORECASE)
_DENIED = re.compile(r"\b(?:not|no) (?:in |en |son |es )?(?:hora )?\w+", re.IGNORECASE)
_WINDOWS_MADRID = re.compile(r"\((?:utc|gmt)\+01:00\)(?=[\w, ]*madrid)", re.IGNORECASE)
_BARE_OFFSET = re.compile(r"(?:zone|zona horaria|huso|(?:utc.?)?offset)[:= ]+(?=[-+]\d)", re.IGNORECASE)
_ENDS_IN_CLOCK = re.compile(r"\d:\d\d(?: ?[ap]m| ?h)?[ (]*$", re.IGNORECASE)
_ENDS_IN_SAVING = re.compile(
    r"\b(?:export|generat|generad|creat|cread|saved|download|descargad|updat|actualizad)\w*:? "
    r"(?:on |el )?[\d/.-]{8,10}[ (]*$",
    re.IGNORECASE,
)
_ENDS_IN_SPAN = re.compile(r"\d:\d\d (?:-|–|to|a|al|hasta) [\d/.T -]+:[\d:]+[ (]*$", re.IGNORECASE)


def zone_named(text: str) -> tzinfo | None:
    """
    >>> [str(zone_named(text)) for text in ("utc", "GMT+2", "-03:30", "europe/madrid", "CET", "Mars")]
    ['UTC', 'UTC+02:00', 'UTC-03:30', 'Europe/Madrid', 'Europe/Madrid', 'None']
    """
    key = text[:100].strip().lower()
    if key in _WORDS:
        return _WORDS[key]
    if found := re.fullmatch(rf"(?:utc|gmt)? ?{_OFFSET}", key):
        offset = timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0))
        return timezone(offset if found["sign"] == "+" else -offset) if offset <= MAX_OFFSET else None
    return ZoneInfo(_names()[key]) if "/" in key and key in _names() else None


def without_zone(header: str) -> str:
    """
    >>> without_zone("Time (UTC+1)"), without_zone("local_time")
    ('Time ()', '_time')
    """
    return _LOCAL.sub("", _MENTION.sub("", header[:200]))


def zones_stated(texts: Iterable[str], default: tzinfo) -> list[tzinfo]:
    """The zones that headers or titles give to a file's times. "Local" is `default`.

    >>> [str(zone) for zone in zones_stated(["Saved at 18:22 CEST", "Times are UTC, not local"], MADRID)]
    ['UTC']
    """
    zones: list[tzinfo] = []
    for text in texts:
        plain = _WINDOWS_MADRID.sub("Europe/Madrid", _BARE_OFFSET.sub(" UTC", _DENIED.sub("", text[:500])))
        mentions = [m for m in _MENTION.finditer(plain) if not _ends_in_one_time(plain[: m.start()])]
        named = [zone for mention in mentions if (zone := zone_named(mention[0]))]
        places: list[tzinfo] = [zone for zone in named if isinstance(zone, ZoneInfo)]
        if named and not places and _LOCAL.search(plain) and all(_has_offset(default, z) for z in named):
            places = [default]
        # In "Europe/Madrid (UTC+1)" the offset only describes the place.
        zones += [zone for zone in named if not any(_has_offset(place, zone) for place in places)] + places
    return list(dict.fromkeys(zones))


def _ends_in_one_time(text: str) -> bool:
    """A zone that follows a time is of that time alone, such as when the file was saved. A span is the table's."""
    return bool(_ENDS_IN_CLOCK.search(text) or _ENDS_IN_SAVING.search(text)) and not _ENDS_IN_SPAN.search(
        text
    )


def _has_offset(place: tzinfo, fixed: tzinfo) -> bool:
    seasons = (datetime(2025, month, 1, tzinfo=place).utcoffset() for month in (1, 7))
    return not isinstance(fixed, ZoneInfo) and fixed.utcoffset(None) in seasons


@cache
def _names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}
