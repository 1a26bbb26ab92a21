"""The pauses that web services ask for with `Retry-After`. They are kept on disk, since each run is a new process."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from vbflex.errors import VbflexError
from vbflex.files import write_atomically

_LONGEST_S = 86_400  # a daily quota's


def asked_wait_s(headers: Mapping[str, str]) -> float:
    """What `Retry-After` asks, as seconds or as a date. 0 if it is absent or makes no sense."""
    from urllib3.exceptions import InvalidHeader
    from urllib3.util import Retry

    try:
        return Retry(retry_after_max=_LONGEST_S).parse_retry_after(headers.get("Retry-After", "0"))
    except (InvalidHeader, ValueError, OverflowError):
        return 0.0


class Pause:
    """The pause of one address, or of its whole host. Without a folder that can be written, it is not kept."""

    def __init__(self, folder: Path | None, url: str, whole_host: bool = False) -> None:
        place = "/".join(url.partition("?")[0].split("/")[: 3 if whole_host else None])
        self._file = folder and folder / f"pause-{hashlib.sha256(place.encode()).hexdigest()[:8]}.json"

    def read(self) -> tuple[datetime, str] | None:
        """Its end and its cause, while it lasts."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            kept = json.loads(self._file.read_bytes()) if self._file else {}
            until = datetime.fromisoformat(kept["until"])
            if 0 < (until - datetime.now(UTC)).total_seconds() <= _LONGEST_S:
                return until, kept["cause"]
        return None

    def begin(self, wait_s: float, cause: str) -> datetime:
        """Returns its end."""
        until = datetime.now(UTC) + timedelta(seconds=wait_s)
        if self._file:
            with suppress(VbflexError):
                write_atomically(
                    self._file, json.dumps({"until": until.isoformat(), "cause": cause}).encode()
                )
        return until
