"""Takes in a file of meter readings, for those who dispatch with their own system."""

from datetime import datetime
from typing import Any

from vbflex.errors import InputError
from vbflex.fleet.meters import read_meters
from vbflex.fleet.snapshot import Fleet
from vbflex.pipeline.book.commitments import baseline_snapshot
from vbflex.pipeline.intake.imports import Imported
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import latest_snapshot, load_fleet
from vbflex.store.meters import save_meter_minutes
from vbflex.store.tables import LEAST_COVERAGE, MeterMinute
from vbflex.tables import Source
from vbflex.tables.problems import counted
from vbflex.times import MINUTE, local_text


def import_meters(workspace: Workspace, source: Source, now: datetime) -> Imported:
    """Counts the minutes that it covers. The next delivery run settles them."""
    if workspace.settings.simulation.enabled:
        raise InputError("This workspace simulates its fleet, so it takes no meter readings.")
    with workspace.database.reading() as session:
        if (newest := latest_snapshot(session)) is None:
            raise InputError(
                "There is no fleet for these readings. Import one with `vbflex fleet import FILE`."
            )

        def fleet_of(start: datetime) -> Fleet:
            return load_fleet(session, baseline_snapshot(session, start) or newest)

        readings = read_meters(source, fleet_of, zone=workspace.settings.timezone, now=now)
    about: dict[str, Any] = {
        "step_min": readings.step_min,
        "source": "a file",
        "synthetic": readings.synthetic,
    }
    rows = [
        MeterMinute(time=readings.first + k * MINUTE, metered_kw=kw, coverage=share, **about)
        for k, (kw, share) in enumerate(
            zip(readings.metered_kw.tolist(), readings.coverage.tolist(), strict=True)
        )
    ]
    gaps, warnings = [row.time for row in rows if row.is_gap], readings.warnings
    with workspace.database.writing() as session:
        save_meter_minutes(session, rows)
    if gaps:
        warnings += (
            f"It has a gap of {counted(len(gaps), 'minute')} in all, first at {local_text(gaps[0])}. A minute needs "
            f"readings for {LEAST_COVERAGE:.0%} of the available devices' power.",
        )
    return Imported(len(rows) - len(gaps), warnings)
