"""The Fleet page. It shows sums and counts, never a list of devices."""

from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache
from itertools import zip_longest
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd
from fastapi import APIRouter, Response

from vbflex.console.charts import BAND_EDGES, band_chart, fleet_chart
from vbflex.console.rendering import render
from vbflex.console.state import Visiting
from vbflex.fleet.doubts import doubts
from vbflex.fleet.kinds import KINDS, is_cooling_season
from vbflex.fleet.lists import distinct_lists
from vbflex.fleet.model_error import BLOCKS, ERROR_COLUMNS
from vbflex.fleet.snapshot import Fleet
from vbflex.pipeline.intake.fleet_change import are_alike, usual_devices
from vbflex.pipeline.operations.dispatching import dispatcher_status
from vbflex.pipeline.operations.health import input_ages
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import latest_registration, load_fleet, registered_fleet
from vbflex.store.overview import fleet_sizes, last_snapshots
from vbflex.store.tables import Snapshot

router = APIRouter()

_HISTORY, _LISTED = timedelta(days=3), 8

LOADING = Lock()  # a million devices are held in memory only once, however many people look


@dataclass(frozen=True)
class FitSummary:
    """The quality is the median, and the error the mean, of the devices that state one."""

    statuses: dict[str, int]
    quality: float | None
    baseline_error: float | None  # on days that the fit had not seen, as a share of the rated power


@dataclass(frozen=True)
class KindSummary:
    """All but `devices` and `rated_power_kw` count only the available devices."""

    kind: str
    devices: int
    rated_power_kw: float
    available: int
    with_state: int
    on: int
    on_kw: float
    measured: int
    too_cold: int
    too_warm: int
    histogram: list[int]  # over BAND_EDGES; the outer bins take all that lies beyond
    fit: FitSummary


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
                with_state=int((available & table["is_on"].notna().to_numpy()).sum()),
                on=int(on.sum()),
                on_kw=float(power_kw[on].sum()),
                measured=len(known),
                too_cold=int((known < -1).sum()),
                too_warm=int((known > 1).sum()),
                histogram=np.histogram(binned, BAND_EDGES)[0].tolist(),
                fit=_fit(table.loc[own].filter(like="fit_")),
            )
        )
    return [summary for summary in summaries if summary.devices]


def _fit(cells: pd.DataFrame) -> FitSummary:
    cells = cells.reindex(columns=["fit_status", "fit_quality", ERROR_COLUMNS[0]])
    quality, measured = cells["fit_quality"].dropna(), cells[ERROR_COLUMNS[0]].dropna()
    return FitSummary(
        {
            str(status): int(count)
            for status, count in cells["fit_status"].value_counts(sort=False).items()
            if count
        },
        float(quality.median()) if len(quality) else None,
        _mean_error(measured) if len(measured) else None,
    )


def _mean_error(cells: "pd.Series[Any]") -> float:
    """The first row of each list is for half an hour ahead."""
    lists, which = distinct_lists(cells, ERROR_COLUMNS[0])
    return float(lists[:, :BLOCKS].mean(axis=1)[which].mean() / 100)


def in_cooling_season(workspace: Workspace, snapshot: Snapshot) -> bool:
    return is_cooling_season(snapshot.measured_at, workspace.settings.fleet.cooling_months)


@router.get("/fleet")
def fleet_page(visit: Visiting) -> Response:
    workspace = visit.workspace
    with LOADING, workspace.database.reading() as session:
        snapshots, registration = last_snapshots(session, _LISTED + 1), latest_registration(session)
        snapshot = snapshots[0] if snapshots else None
        kinds, fleet_doubts = _summary(workspace, snapshot.id) if snapshot else ([], [])
        sizes = (
            fleet_sizes(session, snapshot.measured_at - _HISTORY, snapshot.measured_at) if snapshot else []
        )
        registered = _usable(workspace, registration.parameters_digest) if registration else None
        usual = registered or (usual_devices(session, snapshots[1], visit.now) if snapshots[1:] else None)
        inputs, dispatcher = (
            input_ages(session, workspace, visit.now),
            dispatcher_status(session, workspace, visit.now),
        )
    return render(
        visit,
        "fleet.html",
        snapshot=snapshot,
        snapshots=list(zip_longest(snapshots, snapshots[1:]))[:_LISTED],
        usual=usual,
        registered=registered,
        changed=bool(snapshot and usual and not are_alike(snapshot.available_devices, usual)),
        history=fleet_chart(sizes) if sizes[1:] else None,
        kinds=kinds,
        doubts=fleet_doubts,
        charts={kind.kind: band_chart(kind.histogram) for kind in kinds if kind.measured},
        inputs=inputs,
        dispatcher=dispatcher,
    )


@lru_cache(maxsize=4)
def _summary(workspace: Workspace, snapshot_id: str) -> tuple[list[KindSummary], list[str]]:
    with workspace.database.reading() as session:
        snapshot = session.get_one(Snapshot, snapshot_id)
        fleet = load_fleet(session, snapshot)
    return summarise(fleet, in_cooling_season(workspace, snapshot)), doubts(
        fleet, workspace.settings.prediction.assumptions
    )


@lru_cache(maxsize=2)
def _usable(workspace: Workspace, _digest: str) -> int:
    with workspace.database.reading() as session:
        fleet = registered_fleet(session)
    return int(fleet.devices["is_available"].sum()) if fleet else 0
