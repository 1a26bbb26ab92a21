"""The Fleet page. It shows sums and counts, never a list of devices."""

from dataclasses import dataclass
from functools import lru_cache
from threading import Lock

import numpy as np
from fastapi import APIRouter, Response

from vbflex.console.charts import BAND_EDGES, band_chart
from vbflex.console.rendering import render
from vbflex.console.state import Visiting
from vbflex.fleet.kinds import KINDS
from vbflex.fleet.snapshot import Fleet
from vbflex.markets.calendar import local_day
from vbflex.pipeline.operations.dispatching import dispatcher_status
from vbflex.pipeline.operations.health import input_ages
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import latest_snapshot, load_fleet
from vbflex.store.tables import Snapshot

router = APIRouter()

_LOADING = Lock()  # a million devices are held in memory only once, however many people look


@dataclass(frozen=True)
class KindSummary:
    """All but `devices` and `rated_power_kw` count only the available devices."""

    kind: str
    devices: int
    rated_power_kw: float
    available: int
    on: int
    on_kw: float
    measured: int
    too_cold: int
    too_warm: int
    histogram: list[int]  # over BAND_EDGES; the outer bins take all that lies beyond


def summarise(fleet: Fleet, cooling_season: bool) -> list[KindSummary]:
    table = fleet.devices
    power_kw, setpoint_c, half_band_c = (
        fleet.parameter(name, cooling_season) for name in ("rated_power_kw", "setpoint_c", "half_band_c")
    )
    # Rounded, so that a reading on the band's edge is not pushed outside by floating point.
    position = ((table["temperature_c"].to_numpy() - setpoint_c) / half_band_c).round(6)
    summaries = []
    for kind in KINDS:
        own = (table["kind"] == kind).to_numpy()
        available = own & table["is_available"].to_numpy()
        on, known = available & (table["is_on"] == 1).to_numpy(), position[available & ~np.isnan(position)]
        binned = np.where(known == 1, 0.999, known).clip(BAND_EDGES[0], BAND_EDGES[-1])
        summaries.append(
            KindSummary(
                kind=kind,
                devices=int(own.sum()),
                rated_power_kw=float(power_kw[own].sum()),
                available=int(available.sum()),
                on=int(on.sum()),
                on_kw=float(power_kw[on].sum()),
                measured=len(known),
                too_cold=int((known < -1).sum()),
                too_warm=int((known > 1).sum()),
                histogram=np.histogram(binned, BAND_EDGES)[0].tolist(),
            )
        )
    return [summary for summary in summaries if summary.devices]


@router.get("/fleet")
def fleet_page(visit: Visiting) -> Response:
    with _LOADING, visit.workspace.database.reading() as session:
        snapshot, inputs = latest_snapshot(session), input_ages(session, visit.workspace, visit.now)
        kinds = _summary(visit.workspace, snapshot.id) if snapshot else []
    with visit.workspace.database.reading() as session:
        dispatcher = dispatcher_status(session, visit.workspace, visit.now)
    charts = {kind.kind: band_chart(kind.histogram) for kind in kinds if kind.measured}
    return render(
        visit,
        "fleet.html",
        snapshot=snapshot,
        kinds=kinds,
        charts=charts,
        inputs=inputs,
        dispatcher=dispatcher,
    )


@lru_cache(maxsize=4)
def _summary(workspace: Workspace, snapshot_id: str) -> list[KindSummary]:
    with workspace.database.reading() as session:
        snapshot = session.get_one(Snapshot, snapshot_id)
        fleet = load_fleet(session, snapshot)
    return summarise(fleet, local_day(snapshot.measured_at).month in workspace.settings.fleet.cooling_months)
