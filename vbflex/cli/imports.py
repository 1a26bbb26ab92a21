"""`vbflex fleet register`, and each `import` but that of results: bring a file into a workspace."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from vbflex.cli.options import (
    ColumnOption,
    NowOption,
    TimezoneOption,
    UnitOption,
    WorkspaceOption,
    clock_of,
    current_time,
    described,
    open_workspace,
)
from vbflex.cli.output import JsonFlag, note, print_json, progress
from vbflex.times import local_text

File = Annotated[Path, typer.Argument(metavar="FILE")]


def import_fleet(
    file: File,
    now: NowOption = None,
    workspace: WorkspaceOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    timezone: TimezoneOption = None,
    json: JsonFlag = False,
) -> None:
    """Store a snapshot. Without `measured_at` it counts as measured now."""
    from vbflex.pipeline.intake.imports import import_snapshot

    opened = open_workspace(workspace)
    with progress("Importing"):
        snapshot = import_snapshot(opened, described(file, column, unit, timezone), clock_of(now, opened))
    line = f"Stored {snapshot.devices:,} devices, measured at {local_text(snapshot.measured_at)}."
    _report(
        line,
        snapshot.model_dump(include={"id", "measured_at", "devices", "rated_power_kw"}),
        snapshot.warnings,
        json,
    )


def register_fleet(
    file: File,
    now: NowOption = None,
    workspace: WorkspaceOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    timezone: TimezoneOption = None,
    json: JsonFlag = False,
) -> None:
    """Store a fitted fleet, so that a snapshot need only carry `device_id` and state."""
    from vbflex.fleet.doubts import doubts
    from vbflex.pipeline.intake import imports

    opened = open_workspace(workspace)
    with progress("Importing"):
        fleet = imports.register_fleet(
            opened, described(file, column, unit, timezone), current_time(now, opened)
        )
    usable = int(fleet.devices["is_available"].sum())
    _report(
        f"Registered {len(fleet):,} devices, of which {usable:,} can be bid. They apply from the next snapshot on, "
        "which needs only device_id and state.",
        {"devices": len(fleet), "usable": usable, "rated_power_kw": fleet.rated_power_kw},
        [*fleet.warnings, *doubts(fleet, opened.settings.prediction.assumptions)],
        json,
    )


def import_weather(
    file: File,
    now: NowOption = None,
    workspace: WorkspaceOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    timezone: TimezoneOption = None,
    json: JsonFlag = False,
) -> None:
    """Store observed temperatures, recent or past. They correct the forecast and teach it its error."""
    from vbflex.pipeline.intake.imports import import_observations

    opened = open_workspace(workspace)
    with progress("Importing"):
        imported = import_observations(
            opened, described(file, column, unit, timezone), current_time(now, opened)
        )
    _report(f"Stored {imported.rows:,} observations.", {"rows": imported.rows}, imported.warnings, json)


def import_prices(
    file: File,
    series: Annotated[
        str | None, typer.Option(help="Which prices these are, if the file does not say.")
    ] = None,
    workspace: WorkspaceOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    timezone: TimezoneOption = None,
    json: JsonFlag = False,
) -> None:
    """Store market prices, from a table or a file of OMIE, ENTSO-E or ESIOS."""
    from vbflex.pipeline.intake import imports

    opened = open_workspace(workspace)
    with progress("Importing"):
        imported = imports.import_prices(
            opened, described(file, column, unit, timezone), current_time(None, opened), series
        )
    _report(
        f"Stored {imported.rows:,} quarter-hourly prices.", {"rows": imported.rows}, imported.warnings, json
    )


def import_activations(
    file: File,
    workspace: WorkspaceOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    timezone: TimezoneOption = None,
    json: JsonFlag = False,
) -> None:
    """Store the share of aFRR that was used in each hour. With a programme, the trials draw their calls from it."""
    from vbflex.pipeline.intake import imports
    from vbflex.tables.problems import counted

    with progress("Importing"):
        imported = imports.import_activations(
            open_workspace(workspace), described(file, column, unit, timezone)
        )
    _report(
        f"Stored {counted(imported.rows, 'hour')} of activations.",
        {"rows": imported.rows},
        imported.warnings,
        json,
    )


def import_meters(
    file: File,
    now: NowOption = None,
    workspace: WorkspaceOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    timezone: TimezoneOption = None,
    json: JsonFlag = False,
) -> None:
    """Store the fleet's metered consumption, and judge and settle its deliveries on that."""
    from vbflex.pipeline.delivery.metered import import_and_settle

    opened = open_workspace(workspace)
    with progress("Importing"):
        imported = import_and_settle(
            opened, described(file, column, unit, timezone), current_time(now, opened)
        )
    _report(
        f"Stored {imported.rows:,} minutes of readings.", {"rows": imported.rows}, imported.warnings, json
    )


def _report(line: str, facts: dict[str, object], warnings: Sequence[str], json: bool) -> None:
    if json:
        print_json(facts | {"warnings": warnings})
        return
    print(line)
    for warning in warnings:
        note(f"Warning: {warning}")
