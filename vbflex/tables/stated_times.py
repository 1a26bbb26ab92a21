"""A column of times, read by all that the file and its user state: the zone, and which end of a period it gives."""

import re
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from vbflex.tables.cells import Reject, distinct, is_missing, replaced
from vbflex.tables.columns import Column
from vbflex.tables.numbering import UnclearNumberingError, numbered_starts, starts_from_ends
from vbflex.tables.problems import refusal, shown
from vbflex.tables.sheet import Mask, Sheet, mask_of
from vbflex.tables.table import Table
from vbflex.tables.text import squash
from vbflex.tables.time_columns import TimeParts
from vbflex.tables.time_headers import counting_of
from vbflex.tables.timeline import Stamps, localised, read_stamps
from vbflex.tables.zones import MAX_OFFSET, NOT_A_ZONE, zone_named, zones_stated

_END_OF_DAY = r"[T ]24(:00|h?$)"
_ENDING_IN_TITLE = re.compile(
    r"\b(hour|period|interval)[- ]ending\b|\bend of (the|each) (hour|period|interval)", re.I
)
_QUARTER_IN_CELL = re.compile(r".+ H\d\d?[AB]?Q[1-4]", re.IGNORECASE)
_FEWEST_REPEATS = 12  # a workbook writes a date as its midnight
_MINUTE, _HOUR = np.timedelta64(1, "m"), np.timedelta64(1, "h")


@dataclass(frozen=True, eq=False)
class StatedTimes:
    """Attributes:
    zone: where times are if nothing says otherwise. A fixed offset is one that the file's format dictates.
    zones_at: the position of a column that gives each row's zone.
    """

    sheet: Sheet
    table: Table
    zone: tzinfo
    parts: TimeParts | None
    zones_at: int | None

    def read(
        self, at: int, column: Column, series: pd.DataFrame | None, reject: Reject
    ) -> "pd.Series[pd.Timestamp]":
        cells, parts = self.sheet.cells[at], self._parts(at)
        zones, zone_of_row = self._zones(parts)
        usual = zones[np.bincount(zone_of_row).argmax() if len(zones) > 1 else 0] or self.zone
        if parts.numbered:
            stamps = self._numbered(cells, column, parts, usual, series, reject)
            zoneless = ~np.isnat(stamps.times)
        else:
            stamps = read_stamps(cells, reject, self.table.notes, clock_apart=len(parts.headers) > 1)
            if column.required and series is not None:
                self._refuse_bare_dates(stamps, cells, parts, series)
            if column.starts_period:
                stamps = self._starts(stamps, cells, parts, usual, series, reject)
            zoneless = stamps.local
        if self.zones_at is not None:
            written = self.sheet.cells[self.zones_at]
            unknown = zoneless & np.array([zone is None for zone in zones])[zone_of_row]
            reject(unknown, lambda row: f"in the zone {shown(written[row].as_py())}, {NOT_A_ZONE}")
            if parts.numbered and len(zones) > 1:
                other = np.array([zone != usual for zone in zones])[zone_of_row]
                reject(
                    other,
                    "in another zone than most rows. Numbered periods need one zone, like Europe/Madrid.",
                )
        if not zoneless.any():
            self.table.assumed_zone = None
        return localised(stamps, [zone or usual for zone in zones], zone_of_row, series, reject)

    def _refuse_bare_dates(
        self, stamps: Stamps, cells: pa.ChunkedArray, parts: TimeParts, series: pd.DataFrame
    ) -> None:
        """A day's mean, or a row whose hour is under an unknown header, is not of midnight."""
        if (
            len(cells) < 2
            or not stamps.local.all()
            or (stamps.times != stamps.times.astype("datetime64[D]")).any()
        ):
            return
        repeats = series.assign(day=stamps.times).duplicated().sum()
        if repeats >= _FEWEST_REPEATS or not mask_of(pc.match_substring(cells, ":")).any():
            message = (
                f"column {shown(parts.headers[0])} has dates without a time of day. "
                "If another column has the hour or the period, give --column time=HEADER."
            )
            raise refusal(self.sheet.name, message, self.sheet.header_line)

    def _parts(self, at: int) -> TimeParts:
        title = self.sheet.header[at]
        if self.parts and self.parts.title == title:
            return self.parts
        numbered = _QUARTER_IN_CELL.fullmatch(self.sheet.cells[at][0].as_py()[:100]) is not None
        written = self.sheet.as_written(at)
        ends = squash(title) != "start" and counting_of(written) == "end"
        return TimeParts(title, (written,), "period" if numbered else "end" if ends else "hour", numbered)

    def _zones(self, parts: TimeParts) -> tuple[list[tzinfo | None], np.ndarray]:
        """The zones of the rows, None where a cell names none that is known, and which of them each row has."""
        everywhere = np.zeros(len(self.table), np.int32)
        if self.sheet.layout.timezone:
            return [self.sheet.layout.timezone], everywhere
        stated = zones_stated([parts.title], self.zone) or zones_stated(parts.headers, self.zone)
        if (
            not stated
            and isinstance(self.zone, ZoneInfo)
            and not any("local" in squash(h) for h in parts.headers)
        ):
            stated = zones_stated(self.sheet.captions, self.zone)
        elif stated:  # `time_utc` stays UTC beside the zone of the place
            return [self._only(stated)], everywhere
        if self.zones_at is None:
            if len(stated) == 1 and str(stated[0]) != str(self.zone):
                self.table.notes.append(f"Read any time without an offset as {stated[0]}, as the title says.")
            return [self._only(stated)], everywhere
        texts, rows = distinct(self.sheet.cells[self.zones_at])
        gaps, header = is_missing(texts), squash(self.sheet.header[self.zones_at])
        words = [text.lower() for text in texts.to_pylist()]
        zones = [
            self._only(stated) if gap else _zone_in_cell(word, words, header, self.zone)
            for word, gap in zip(words, gaps, strict=True)
        ]
        different = list(dict.fromkeys(zones))
        return different, np.array([different.index(zone) for zone in zones])[rows]

    def _only(self, stated: list[tzinfo]) -> tzinfo:
        if len(stated) == 1:
            return stated[0]
        if stated:
            self.table.notes.append(
                f"The file names several zones, so a time without an offset was read as {self.zone}. "
                "If that is wrong, give --timezone ZONE."
            )
        elif isinstance(self.zone, ZoneInfo):
            self.table.assumed_zone = self.zone
        return self.zone

    def _numbered(
        self,
        cells: pa.ChunkedArray,
        column: Column,
        parts: TimeParts,
        zone: tzinfo,
        series: pd.DataFrame | None,
        reject: Reject,
    ) -> Stamps:
        dates, labels = (replaced(cells, form, "") for form in (" [^ ]*$", "^.* "))
        days = read_stamps(dates, reject, self.table.notes).times
        reject(np.isnat(days) & mask_of(pc.not_equal(cells, "")), "which lacks a date.")
        header, counting = shown(parts.headers[:2][-1]), parts.counting
        if counting == "hour" and self._title_says_ends():
            counting = "end"
        try:
            stamps, ending_hours = numbered_starts(days, labels, counting, zone, series, reject)
        except UnclearNumberingError as doubt:
            self.table.raise_problems()  # rows without a date may be the cause
            message = (
                f"column {header} numbers periods of unknown length, since no day is complete. "
                f"Give --column quarter={header} for quarter-hours, or --column end={header} for hours from 1."
                if doubt.of_length
                else f"column {header} numbers the hours, which may count from 0 or from 1. "
                f"Give --column start={header} if 0 starts at midnight, or --column end={header} if 1 does."
            )
            raise refusal(self.sheet.name, message, self.sheet.header_line) from None
        if ending_hours and not column.starts_period:
            self.table.notes.append(f"Took hour 1 in {header} as the reading at 01:00.")
            instants = localised(stamps, [zone], np.zeros(len(days), np.int32), series, reject)
            return Stamps(
                instants.dt.tz_convert(None).to_numpy() + _HOUR, np.zeros(len(days), bool), stamps.turn
            )
        return stamps

    def _starts(
        self,
        stamps: Stamps,
        cells: pa.ChunkedArray,
        parts: TimeParts,
        zone: tzinfo,
        series: pd.DataFrame | None,
        reject: Reject,
    ) -> Stamps:
        """The starts of periods whose stamps may be their ends. Only an end is ever written 24:00."""
        known = ~np.isnat(stamps.times)
        if parts.counting == "start" or squash(parts.title) == "start" or not known.any():
            return stamps
        midnight = stamps.times == stamps.times.astype("datetime64[D]")
        late = np.zeros_like(midnight)
        late[midnight] = mask_of(pc.match_substring_regex(cells.filter(midnight), _END_OF_DAY))
        if _wraps(stamps.times, midnight):
            stamps, late = stamps._replace(times=stamps.times + midnight * 24 * _HOUR), midnight
        ends = late.any() and not (midnight & ~late).any()
        if ends or parts.counting == "end" or self._title_says_ends():
            if stamps.times[known].min() == stamps.times[known].max():
                reject(
                    known,
                    "which is the end of a period of unknown length. Write the time at which it starts.",
                )
            self.table.notes.append("Took each time as the end of its period.")
            return starts_from_ends(stamps, zone, series)
        times = stamps.times[known & stamps.local]
        if len(times) and midnight[stamps.times == times.max()].all() and _starts_a_step_late(times):
            self.table.notes.append(
                "The times run from one step after midnight to midnight, and each was taken as the start "
                f"of its period. If they are the ends, give --column end={shown(parts.headers[-1])}."
            )
        return stamps

    def _title_says_ends(self) -> bool:
        return any(_ENDING_IN_TITLE.search(caption[:500]) for caption in self.sheet.captions)


def _wraps(times: np.ndarray, midnight: Mask) -> bool:
    """Whether rows that are in order have each 00:00 at the close of its own date, as a spreadsheet shows 24:00."""
    at = np.flatnonzero(midnight)
    if not len(at) or at[0] < 2 or (times[1 : at[0]] < times[: at[0] - 1]).any():
        return False
    since = times[at - 1] - times[at]
    return bool((((since >= 23 * _HOUR) & (since < 24 * _HOUR)) | (times[at - 1] == times[at])).all())


def _starts_a_step_late(times: np.ndarray) -> bool:
    first, later = times.min(), times[times > times.min()]
    return bool(
        len(later) and _MINUTE <= first - first.astype("datetime64[D]") == later.min() - first <= _HOUR
    )


def _zone_in_cell(word: str, words: list[str], header: str, default: tzinfo) -> tzinfo | None:
    """Beside rows of CEST, CET is winter time. A bare number is hours, unless the header says otherwise."""
    seasons = {"cet": 1, "cest": 2, "wet": 0, "west": 1}
    if word in seasons and {"cest", "west"} & set(words):
        return timezone(timedelta(hours=seasons[word]))
    if re.fullmatch(r"[-+]?(0|[1-9][0-9]{0,4})([.,][0-9]+)?", word):
        unit_s = 1 if re.search("offsets$|sec", header) else 60 if "min" in header else 3600
        offset = timedelta(seconds=round(float(word.replace(",", ".")) * unit_s))
        return timezone(offset) if abs(offset) <= MAX_OFFSET else zone_named(word)
    return default if word == "local" else zone_named(word)
