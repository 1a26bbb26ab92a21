"""The search for a device, and its page. Both show the newest snapshot."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
from fastapi import APIRouter, HTTPException, Query, Response

from vbflex.console.charts import device_chart
from vbflex.console.fleet import LOADING, in_cooling_season
from vbflex.console.rendering import go_to, link, render
from vbflex.console.state import Visiting
from vbflex.fleet.kinds import KIND_PARAMETERS
from vbflex.fleet.model_error import ERROR_COLUMNS
from vbflex.fleet.snapshot import FIT_COLUMNS, STATE, UNSEEN, Fleet
from vbflex.store.arrays import latest_snapshot, load_fleet, load_states
from vbflex.store.overview import last_snapshots

router = APIRouter()

_FOUND, _SNAPSHOTS = 50, 24
_SHOWN_APART = ("device_id", "kind", "is_available", *STATE, *FIT_COLUMNS[1:], *ERROR_COLUMNS)

Asked = Annotated[str, Query(max_length=300)]


@router.get("/fleet/devices")
def search_page(visit: Visiting, q: Asked = "") -> Response:
    with LOADING, visit.workspace.database.reading() as session:
        if (snapshot := latest_snapshot(session)) is None:
            return go_to("/fleet")
        fleet = load_fleet(session, snapshot)
        ids = fleet.devices["device_id"]
        rows = np.flatnonzero(ids.str.contains(q.strip(), case=False, regex=False))
    if len(rows) == 1:
        return go_to(link("/fleet/device", id=ids.iloc[rows[0]]))
    shortest = rows[np.argsort(ids.iloc[rows].str.len().to_numpy(), kind="stable")[:_FOUND]]
    return render(visit, "devices.html", q=q, total=len(rows), devices=_records(fleet.devices.iloc[shortest]))


@router.get("/fleet/device")
def device_page(visit: Visiting, id: Asked = "") -> Response:
    with LOADING, visit.workspace.database.reading() as session:
        snapshots = last_snapshots(session, _SNAPSHOTS)
        devices = load_fleet(session, snapshots[0]).devices if snapshots else None
        if devices is None or (own := devices[devices["device_id"] == id]).empty:
            raise HTTPException(404, "The newest snapshot has no device with that id.")
        states = pd.concat(load_states(session, snapshots, own["device_id"]))
    [device], cooling = _records(own), in_cooling_season(visit.workspace, snapshots[0])
    used = {name: float(Fleet.of(own).parameter(name, cooling)[0]) for name in KIND_PARAMETERS}
    history = [
        (snapshot.measured_at, state) for snapshot, state in zip(snapshots, _records(states), strict=True)
    ]
    stated = {
        name: value
        for name, value in device.items()
        if value is not None and name not in _SHOWN_APART and not name.startswith(UNSEEN)
    }
    read = [
        (at, state["temperature_c"], state["is_on"])
        for at, state in history[::-1]
        if state["temperature_c"] is not None
    ]
    return render(
        visit,
        "device.html",
        device=device,
        snapshot=snapshots[0],
        used=used,
        stated=stated,
        history=history,
        chart=device_chart(read, used["setpoint_c"], used["half_band_c"]) if read else None,
    )


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    cells = table.astype(object).where(table.notna(), None)
    return [
        {"fit_status": None, "fit_quality": None} | {str(k): v for k, v in row.items()}
        for row in cells.to_dict("records")
    ]
