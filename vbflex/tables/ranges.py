"""Times that are written as ranges, such as `18:00-18:15`. Each stands for its start."""

import re

import pyarrow as pa

_CLOCK = r"\d\d?:\d\d(?::\d\d)?"
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
_TO = r"(?: ?[-–—/] ?| (?:to|a) )"
_TWO_TIMES = re.compile(rf"({_DATE}[T ]{_CLOCK}.{{0,12}}?){_TO}{_DATE}[T ]{_CLOCK}.{{0,12}}", re.IGNORECASE)
_TWO_CLOCKS = re.compile(
    rf"(?P<day>.*[T ])(?P<start>{_CLOCK})(?P<to>{_TO})(?P<end>{_CLOCK})(?P<zone> ?[-+(a-z].*)?", re.IGNORECASE
)
RANGE_MARK = r"(?i):\d\d.*([-–—/]| to | a ).*\d:\d\d"  # every range has it, and few other times do
_OFFSET_WEST = re.compile(r"(0\d|1[0-2]):[03]0")
_DAY_MIN = 1440


def starts_of_ranges(texts: pa.Array, clock_apart: bool) -> tuple[pa.Array, list[bool]] | None:
    """The texts less the ends of their ranges, and which could as well have an offset. None if none is a range.

    `08:00-09:00` is also a time at UTC−9. An offset stays as the time moves on, and a range's end moves with it.
    `clock_apart` says that the clock came from a column of its own, where an offset is not written.
    """
    written = [(text or "")[:100] for text in texts.to_pylist()]
    whole = [_TWO_TIMES.fullmatch(text) for text in written]
    clocks = [
        None if both else _TWO_CLOCKS.fullmatch(text) for text, both in zip(written, whole, strict=True)
    ]
    clocks = [found if found and _may_be_range(found) else None for found in clocks]
    pairs = [found for found in clocks if found]
    lengths = {(_minute(found["end"]) - _minute(found["start"])) % _DAY_MIN for found in pairs}
    short = all(0 < length <= 60 for length in lengths)
    moves = len({found["start"] for found in pairs}) > 1 and (short or len(lengths) == 1)
    certain = moves or (short and clock_apart) or not all(map(_may_be_offset, pairs))
    doubtful = [bool(found and not certain and short and found["day"][-1] == " ") for found in clocks]
    if not (any(whole) or (pairs and certain) or any(doubtful)):
        return None
    starts = [
        both[1] if both else f"{pair['day']}{pair['start']}{pair['zone'] or ''}" if pair and certain else text
        for text, both, pair in zip(written, whole, clocks, strict=True)
    ]
    return pa.array([re.sub(r"\((\w+)\)$", r"\1", start) or None for start in starts], pa.string()), doubtful


def _may_be_range(found: re.Match[str]) -> bool:
    """Both ends of a range are written alike."""
    return found["start"].count(":") == found["end"].count(":") and found["to"] != " -"


def _may_be_offset(found: re.Match[str]) -> bool:
    return found["to"] == "-" and not found["zone"] and _OFFSET_WEST.fullmatch(found["end"]) is not None


def _minute(clock: str) -> int:
    hours, minutes, *_ = clock.split(":")
    return 60 * int(hours) + int(minutes)
