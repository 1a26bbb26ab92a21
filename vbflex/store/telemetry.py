"""The readings that the dispatcher keeps of each device, a minute at a time."""

import json
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from sqlmodel import Session, col, delete, select

from vbflex.store.arrays import get_blob, put_blob
from vbflex.store.tables import TelemetryMinute

_UNKNOWN = np.iinfo(np.int32).min
_SCALES = np.array([[100], [1000], [1]])  # hundredths of a degree, and watts


class DeviceMinute(NamedTuple):
    """By device, NaN where it was not read."""

    time: datetime
    ids: Sequence[str]
    temperature_c: np.ndarray  # as the minute began
    power_kw: np.ndarray  # its mean
    commanded: np.ndarray  # it was under a lease, or had been in the last hour


def save_telemetry(session: Session, minutes: Sequence[DeviceMinute]) -> None:
    """A minute that is stored already stays as it is."""
    for minute in minutes:
        if (
            session.exec(select(TelemetryMinute.time).where(TelemetryMinute.time == minute.time)).first()
            is None
        ):
            values = np.rint(np.array(minute[2:], float) * _SCALES).clip(-1e9, 1e9)
            whole = np.where(np.isnan(values), _UNKNOWN, values).astype("<i4")
            # Bytes of like weight side by side compress far better.
            content = _compressed(whole.view(np.uint8).reshape(3, -1, 4).transpose(0, 2, 1).tobytes())
            digest = put_blob(session, _compressed(json.dumps(list(minute.ids)).encode()))
            session.add(TelemetryMinute(time=minute.time, ids_digest=digest, content=content))


def load_telemetry(session: Session, first: datetime, end: datetime) -> Iterator[DeviceMinute]:
    """In order of time. Minutes of the same devices share one list of ids."""
    query = select(TelemetryMinute.time, TelemetryMinute.ids_digest, TelemetryMinute.content)
    query = query.where(TelemetryMinute.time >= first, TelemetryMinute.time < end).order_by(
        col(TelemetryMinute.time)
    )
    ids: dict[str, list[str]] = {}
    for time, digest, content in session.exec(query.execution_options(yield_per=100)):
        if digest not in ids:
            ids[digest] = json.loads(_expanded(get_blob(session, digest)))
        planes = np.frombuffer(_expanded(content), np.uint8).reshape(3, 4, -1)
        whole = np.ascontiguousarray(planes.transpose(0, 2, 1)).view("<i4")[..., 0]
        temperature_c, power_kw, commanded = np.where(whole == _UNKNOWN, np.nan, whole / _SCALES)
        yield DeviceMinute(time, ids[digest], temperature_c, power_kw, commanded == 1)


def delete_telemetry(session: Session, before: datetime) -> None:
    session.exec(delete(TelemetryMinute).where(col(TelemetryMinute.time) < before))


def _compressed(content: bytes) -> bytes:
    return bytes(pa.compress(content, "zstd"))


def _expanded(content: bytes) -> bytes:
    return bytes(pa.CompressedInputStream(pa.BufferReader(content), "zstd").read())
