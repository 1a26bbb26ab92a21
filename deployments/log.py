"""The one format of `vbflex serve`'s output: time, level, source and message."""

import logging
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from typing import TextIO

from vbflex.times import MADRID

_FORMATTED = re.compile(r"\d{4}-\d\d-\d\dT[\d:]{8}\+\d\d:\d\d [A-Z]+ ")
_NAMES_ITS_LEVEL = re.compile(r"(INFO|WARNING|ERROR|CRITICAL): +(.*)", re.IGNORECASE)  # as uvicorn does


def log_lines(at: datetime, level: str, source: str, message: str) -> str:
    """Every line of a message has the prefix, so that none is lost to a filter.

    >>> log_lines(datetime(2026, 7, 19, 16, tzinfo=UTC), "INFO", "serve", "Stopped.")
    '2026-07-19T18:00:00+02:00 INFO    serve      Stopped.'
    """
    prefix = f"{at.astimezone(MADRID).isoformat(timespec='seconds')} {level:<7} {source:<10}"
    return "\n".join(f"{prefix} {line}" for line in message.splitlines() if line.strip())


class LineFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        source = record.name.removeprefix("vbflex.").partition(".")[0]
        at = datetime.fromtimestamp(record.created, UTC)
        return log_lines(at, record.levelname, source, super().format(record))


def log_to_standard_error() -> None:
    handler, logger = logging.StreamHandler(), logging.getLogger("vbflex")
    handler.setFormatter(LineFormatter())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False


def announce(source: str, message: str) -> None:
    """On standard output, which holds only the addresses, for the programs that wait for them."""
    _write(sys.stdout, log_lines(datetime.now(UTC), "INFO", source, message))


def relay_output(source: str, lines: Iterable[bytes]) -> None:
    for line in lines:
        announce(source, line.decode(errors="replace"))


def relay_errors(source: str, lines: Iterable[bytes]) -> None:
    """Pass on a child's log, and give the format to what went round it, such as a traceback or a warning."""
    level = "ERROR"
    for line in lines:
        text = line.decode(errors="replace").rstrip()
        if _FORMATTED.match(text):
            _write(sys.stderr, text)
            continue
        if named := _NAMES_ITS_LEVEL.match(text):
            level, text = named[1].upper(), named[2]
        elif not text.startswith(" "):  # an indented line continues the one before it
            level = "WARNING" if "Warning: " in text else "ERROR"
        _write(sys.stderr, log_lines(datetime.now(UTC), level, source, text))


def _write(stream: TextIO, text: str) -> None:
    # A child would block on its pipe if this gave up.
    with suppress(OSError):
        if text:
            stream.write(f"{text}\n")
            stream.flush()
