"""Reading a fleet to be registered, and its snapshots, which need only ids and state."""

from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from vbflex.fleet.checks import check_devices, named
from vbflex.fleet.columns import DEVICE_ID, FLEET_COLUMNS, MODEL_COLUMNS, STATE_COLUMNS
from vbflex.fleet.home_assistant import snapshot_sheet
from vbflex.fleet.reading import read_fleet_table, snapshot_of
from vbflex.fleet.snapshot import STATE, Fleet
from vbflex.fleet.state import check_state
from vbflex.fleet.statements import read_devices
from vbflex.tables import Source, Table
from vbflex.tables.columns import Headers
from vbflex.tables.home_assistant import ENTITY_COLUMNS, is_home_assistant
from vbflex.tables.problems import counted, listed, refusal, shown
from vbflex.tables.reading import open_sheet


def read_parameters(source: Source, *, zone: ZoneInfo, now: datetime) -> Fleet:
    """A fleet file without its state."""
    table = read_fleet_table(source, check_devices, zone)
    table.frame = table.frame.drop(columns=[*STATE, "measured_at"], errors="ignore")
    if (out := table.numbers("is_available") == 0).any():
        table.notes.append(
            f"No snapshot can bring back {named(table, out)} that this file marks unavailable."
        )
    return snapshot_of(table, now)


def read_registered(source: Source, registered: Fleet, *, zone: ZoneInfo, now: datetime) -> Fleet:
    """The registered devices, in their own order, with the state that a file gives.

    A device that the file lacks is unavailable, and one that is not registered is left out.
    """

    def check(table: Table) -> None:
        ids = table.frame["device_id"]
        table.drop_repeats(["device_id"], lambda row: f"device_id {shown(ids.iloc[row])}")
        check_state(table, now)

    columns = (DEVICE_ID, *STATE_COLUMNS)
    sheet = open_sheet(source, (*columns, *ENTITY_COLUMNS))
    if is_home_assistant(sheet):
        sheet = snapshot_sheet(sheet, registered.devices["device_id"].tolist())
    has_parameters = Headers(
        [c for c in (*FLEET_COLUMNS, *MODEL_COLUMNS) if c not in columns and c.name != "kind"]
    ).score(sheet.header)
    table = read_devices(sheet, columns, zone, check)
    if has_parameters:
        table.notes.append(
            "The registered parameters apply, not this file's. To change them, use `vbflex fleet register`."
        )
    devices = registered.devices.drop(columns=list(STATE))
    places = pd.Index(devices["device_id"]).get_indexer(table.frame["device_id"])
    if (places < 0).all():
        raise refusal(
            table.name,
            f"no device_id is registered. This file has ids like {shown(table.frame['device_id'].iloc[0])}, and "
            f"the registered fleet like {shown(devices['device_id'].iloc[0])}. To change the fleet, use "
            "`vbflex fleet register FILE`.",
        )
    if (places < 0).any():
        table.notes.append(f"Left out {named(table, places < 0)} that the registered fleet lacks.")
        table.keep(places >= 0)
        places = places[places >= 0]
    present = devices.iloc[places].reset_index(drop=True)
    available = present.pop("is_available").to_numpy() & (table.numbers("is_available") != 0)
    table.frame = table.frame.assign(is_available=1.0 * available).join(present.drop(columns="device_id"))
    seen = snapshot_of(table, now)

    state = seen.devices[[*STATE, "is_available"]].set_axis(places).reindex(devices.index)
    absent = np.flatnonzero(state["is_available"].isna() & devices["is_available"])
    notes = seen.warnings
    if len(absent):
        names = listed(devices["device_id"].iloc[absent[:10]], len(absent))
        notes += (f"The file lacks {counted(len(absent), 'registered device')} ({names}), now unavailable.",)
    whole = devices.assign(
        **{name: state[name] for name in STATE}, is_available=state["is_available"].eq(True)
    )
    return replace(Fleet.of(whole, seen.measured_at, notes), synthetic=seen.synthetic or registered.synthetic)
