"""One written time: ISO, day-first, with a month's name, a spreadsheet's serial number or Unix time."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from vbflex.errors import InputError
from vbflex.tables.problems import shown
from vbflex.tables.zones import MAX_OFFSET
from vbflex.times import MADRID

FIRST_YEAR, LAST_YEAR = 1900, 2199
NOT_A_TIME = "which is not a date and time. Write it like 2026-07-19 18:00 or 19/07/2026 18:00."

_MONTH_NAMES = (
    "jan january ene enero,feb february febrero,mar march marzo,apr april abr abril,may mayo,jun june junio,"
    "jul july julio,aug august ago agosto,sep sept september septiembre,oct october octubre,"
    "nov november noviembre,dec december dic diciembre"
)
_MONTHS = {name: at for at, names in enumerate(_MONTH_NAMES.split(","), start=1) for name in names.split()}
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2}
_ZONE = (
    r" ?(?P<zone>z|utc|gmt|cest|cet)? ?(?:(?P<sign>[+-])(?P<zh>\d\d?)(?::?(?P<zm>[0-5]\d))?(?: utc| ces?t)?)?"
    r"(?:\[[\w/]+\])?"
)
_CLOCK = (
    r"(?:(?:t|,? |_)(?P<H>\d\d?)(?:[:.h](?P<M>\d\d)(?:[:.](?P<S>\d\d)(?:[.,](?P<f>\d+))?)?)?"
    rf" ?(?:(?P<half>[ap])\.? ?m\.?|h)?{_ZONE})?"
)
_WEEKDAY = r"(?:[a-zéá]{3,9}\.?,? )??"
_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"(?P<y>\d{{4}})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?){_CLOCK}",
        rf"(?P<d>\d\d?)(?P<numeric>[-/.])(?P<m>\d\d?)[-/.](?P<y>\d{{4}}|\d\d){_CLOCK}",
        rf"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)(?:[t: ]?(?P<H>\d\d):?(?P<M>\d\d)(?::?(?P<S>\d\d))?{_ZONE})?",
        rf"{_WEEKDAY}(?P<d>\d\d?)(?: de |[-/ ])(?P<m>[a-z]+)\.?(?: de |[-/ ])(?P<y>\d{{4}}|\d\d){_CLOCK}",
        rf"{_WEEKDAY}(?P<m>[a-z]+)\.? (?P<d>\d\d?),? (?P<y>\d{{4}}){_CLOCK}",
    )
]
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)  # noqa: DTZ001 (a spreadsheet's times have no zone)


class Written(NamedTuple):
    """The readings of one text, each naive unless the text has an offset, and None if it is no real time.

    They differ only for a date like 03/04/2026, which `either_order` marks.
    """

    day_first: datetime | None
    month_first: datetime | None
    either_order: bool = False
    twelve_hour: bool = False


def parse_time(text: str, zone: ZoneInfo = MADRID) -> datetime:
    """A time that a person typed, in UTC. Without an offset it is in `zone`.

    >>> parse_time("19/07/2026 18:00").isoformat()
    '2026-07-19T16:00:00+00:00'
    """
    # A short number alone is far likelier a slip than a spreadsheet's serial date.
    written = None if re.fullmatch(r"\s*[\d.,]{1,7}\s*", text) else read_time(text).day_first
    if written is None:
        raise InputError(f"The time is {shown(text)}, {NOT_A_TIME}")
    if written.tzinfo is None:
        if cause := clock_change_fault(written, zone):
            raise InputError(f"The time is {shown(text)}, {cause}")
        written = written.replace(tzinfo=zone)
    return written.astimezone(UTC)


def clock_change_fault(wall: datetime, zone: tzinfo) -> str | None:
    """Why a time on the wall clock is not exactly one instant in `zone`, if it is not."""
    first, second = (wall.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
    if first.timestamp() > second.timestamp():
        return f"which does not exist in {zone}: the clocks skip it. If the time is UTC, end it with Z."
    if first.timestamp() < second.timestamp():
        both = " or ".join(time.isoformat(sep=" ", timespec="minutes") for time in (first, second))
        return f"which is ambiguous: it happens twice in {zone}, as the clocks go back. Write {both}."
    return None


def read_time(text: str) -> Written:
    text = " ".join(text[:100].lower().replace("−", "-").lstrip("'").split())
    for form in _FORMS:
        if found := form.fullmatch(text):
            parts = found.groupdict()
            day_first = _assemble(parts, parts["d"], parts["m"])
            if not parts.get("numeric"):
                return Written(day_first, day_first)
            return Written(day_first, _assemble(parts, parts["m"], parts["d"]), True, bool(parts["half"]))
    counted = (
        _from_number(float(text.replace(",", "."))) if re.fullmatch(r"[0-9]+([.,][0-9]+)?", text) else None
    )
    return Written(counted, counted)


def _assemble(parts: dict[str, str], day: str, month: str) -> datetime | None:
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < 70 else 1900
    hour, minute, second = (int(parts[key] or 0) for key in "HMS")
    if half := parts.get("half"):
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (half == "p")
    end_of_day = (hour, minute, second) == (24, 0, 0)
    microsecond = int((parts.get("f") or "").ljust(6, "0")[:6])
    try:
        number = _MONTHS.get(month) or int(month)
        time = datetime(
            year, number, int(day), 0 if end_of_day else hour, minute, second, microsecond, _zone(parts)
        )
    except ValueError:
        return None
    return time + timedelta(days=end_of_day) if FIRST_YEAR <= year <= LAST_YEAR else None


def _zone(parts: dict[str, str]) -> tzinfo | None:
    if parts["sign"]:
        offset = timedelta(hours=int(parts["zh"]), minutes=int(parts["zm"] or 0))
        if offset > MAX_OFFSET:
            raise ValueError(offset)
        return timezone(-offset if parts["sign"] == "-" else offset)
    return timezone(timedelta(hours=_ZONE_HOURS[parts["zone"]])) if parts["zone"] else None


def _from_number(number: float) -> datetime | None:
    """Days as spreadsheets count them (1954 to 2119), or Unix time (2001 to 2096) in s, ms, µs or ns."""
    if 20_000 <= number < 80_000:
        # Five decimals, as spreadsheets show them, leave a time up to 0.43 s from its second.
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86_400))
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e9 <= number / per_second < 4e9:
            return datetime.fromtimestamp(number / per_second, UTC)
    return None
