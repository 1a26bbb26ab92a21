"""The telemetry and the weather that a workspace has recorded, in the forms that calibration reads."""

import io
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from vbflex.errors import InputError
from vbflex.fleet.calibration.weather import SiteWeathers
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import registered_fleet
from vbflex.store.series import load_observations
from vbflex.store.telemetry import load_telemetry
from vbflex.tables import Upload

_MOST_READINGS = 200_000_000
_SCHEMA = pa.schema(
    {
        "time": pa.timestamp("s", "UTC"),
        "device_id": pa.dictionary(pa.int32(), pa.string()),
        "temperature_c": pa.float64(),
        "power_kw": pa.float64(),
        "synthetic": pa.bool_(),
    }
)
_ROWS_A_GROUP = 1_000_000


def recorded_telemetry(workspace: Workspace, ids: list[str], now: datetime) -> Upload:
    """Of these devices, as Parquet. One that is being commanded does not show its thermostat, and is left out."""
    content, batches, readings = io.BytesIO(), list[pa.RecordBatch](), 0
    known, names, wanted = None, pa.array([], pa.string()), np.empty(0, bool)
    with (
        workspace.database.reading() as session,
        pq.ParquetWriter(content, _SCHEMA, compression="zstd") as writer,
    ):
        synthetic = bool((fleet := registered_fleet(session)) and fleet.synthetic)
        for minute in load_telemetry(session, _oldest(workspace, now), now):
            if minute.ids is not known:
                known, names, wanted = minute.ids, pa.array(minute.ids), np.isin(minute.ids, ids)
            rows = np.flatnonzero(
                wanted & ~minute.commanded & ~np.isnan(minute.temperature_c + minute.power_kw)
            )
            if (readings := readings + len(rows)) > _MOST_READINGS:
                raise InputError(
                    f"These devices have over {_MOST_READINGS:,} readings. Give --fleet a part of them at a time."
                )
            columns = (
                np.full(len(rows), int(minute.time.timestamp())),
                pa.DictionaryArray.from_arrays(rows.astype(np.int32), names),
                minute.temperature_c[rows],
                minute.power_kw[rows],
                np.full(len(rows), synthetic),
            )
            batches.append(pa.record_batch(list(columns), schema=_SCHEMA))
            if sum(map(len, batches)) >= _ROWS_A_GROUP or len(batches) >= 1440:
                writer.write_table(pa.Table.from_batches(batches))
                batches.clear()
        writer.write_table(pa.Table.from_batches(batches, _SCHEMA))
    if not readings:
        raise InputError(
            f"{workspace.root} has no telemetry of these devices under their own thermostats. Name a telemetry file, "
            "or let the dispatcher read them in a dry run, for two weeks if you can."
        )
    return Upload("the stored telemetry", content.getvalue())


def recorded_weather(workspace: Workspace, now: datetime) -> SiteWeathers:
    """By site. The first also serves the devices that name none."""
    names = workspace.settings.site_names
    with workspace.database.reading() as session:
        found = {name: load_observations(session, name, _oldest(workspace, now), now) for name in names}
    return {name: series for name, series in ((None, found[names[0]]), *found.items()) if series}


def _oldest(workspace: Workspace, now: datetime) -> datetime:
    return now - timedelta(days=workspace.settings.retention.telemetry_days)
