"""Takes snapshots, observations, prices and activation histories in. Each file goes in whole, or not at all."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from vbflex.errors import InputError, ServiceError
from vbflex.fleet.model import site_numbers
from vbflex.fleet.reading import read_fleet
from vbflex.fleet.registry import read_parameters, read_registered
from vbflex.fleet.snapshot import Fleet
from vbflex.markets.prices.reading import Prices, read_prices
from vbflex.markets.reserve_use import read_reserve_use
from vbflex.pipeline.book.ledger import mark_outdated, settle_outdated
from vbflex.pipeline.book.sending import submit
from vbflex.pipeline.intake.fleet_change import announce_change
from vbflex.pipeline.intake.history import with_history
from vbflex.pipeline.workspace.alerts import report
from vbflex.pipeline.workspace.clock import Clock
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import latest_snapshot, registered_fleet, save_registration, save_snapshot
from vbflex.store.programme import save_reserve_use
from vbflex.store.series import save_observations, save_prices
from vbflex.store.tables import Snapshot
from vbflex.tables import Source, Upload
from vbflex.times import local_text
from vbflex.weather.reading import read_observations
from vbflex.web import get

_CLOCK_SKEW = timedelta(minutes=1)
_MAX_SNAPSHOT_BYTES = 2_000_000_000


@dataclass(frozen=True)
class Imported:
    rows: int
    warnings: tuple[str, ...]


def import_snapshot(
    workspace: Workspace, source: Source, clock: Clock, arrived_at: datetime | None = None
) -> Snapshot:
    """`arrived_at` is for a file that had to wait: without `measured_at`, it is as old as its arrival."""
    zone, now = workspace.settings.timezone, clock()
    with workspace.database.reading() as session:
        registered = registered_fleet(session)
    if registered is None:
        fleet = read_fleet(source, zone=zone, now=now)
    else:
        fleet = read_registered(source, registered, zone=zone, now=now)
    site_numbers(fleet, workspace.settings.site_names)
    with workspace.database.reading() as session:
        fleet = with_history(session, workspace, fleet, fleet.measured_at or arrived_at or now)
    with workspace.database.writing() as session:
        previous = latest_snapshot(session)
        snapshot = save_snapshot(session, fleet, _name(source), arrived_at or now)
        announce_change(session, snapshot, previous, registered, now)
    submit(workspace, clock)
    return snapshot


def register_fleet(workspace: Workspace, source: Source, now: datetime) -> Fleet:
    """Store a fleet's parameters for the snapshots that follow. Any state in the file is left aside."""
    fleet = read_parameters(source, zone=workspace.settings.timezone, now=now)
    site_numbers(fleet, workspace.settings.site_names)
    with workspace.database.writing() as session:
        save_registration(session, fleet, _name(source), now)
    return fleet


def import_observations(workspace: Workspace, source: Source, now: datetime) -> Imported:
    """Readings without a `site` are for the first site."""
    names = workspace.settings.site_names
    known = {name.casefold(): name for name in names}
    found = read_observations(source, zone=workspace.settings.timezone, one_site=len(names) == 1)
    for site, series in found.items():
        if site is not None and site.casefold() not in known:
            raise InputError(
                f"{_name(source)} names the site {site!r}, but the configured sites are {', '.join(names)}."
            )
        if len(series.until(now + _CLOCK_SKEW).epoch_s) < len(series.epoch_s):
            raise InputError(
                f"{_name(source)} has readings from after {local_text(now)}, which cannot be observations. "
                "Check their time zone."
            )
    with workspace.database.writing() as session:
        for site, series in found.items():
            save_observations(session, known[(site or names[0]).casefold()], series)
    warnings = dict.fromkeys(warning for series in found.values() for warning in series.warnings)
    return Imported(sum(len(series.epoch_s) for series in found.values()), tuple(warnings))


def import_prices(workspace: Workspace, source: Source, now: datetime, series: str | None = None) -> Imported:
    return store_prices(workspace, read_prices(source, series=series, zone=workspace.settings.timezone), now)


def import_activations(workspace: Workspace, source: Source) -> Imported:
    use = read_reserve_use(source, zone=workspace.settings.timezone)
    with workspace.database.writing() as session:
        save_reserve_use(session, use)
    return Imported(int((~np.isnan(use.shares[:, 0])).sum()), use.warnings)


def fetch_snapshot(workspace: Workspace, clock: Clock) -> Snapshot | None:
    """Fetch the configured URL. If that fails, the last snapshot serves for as long as it is fresh."""
    url, token = workspace.settings.fleet.url, workspace.secrets.fleet_token
    if not url:
        return None
    secrets = [token.get_secret_value()] if token else []
    headers = {"Authorization": f"Bearer {secrets[0]}"} if secrets else {}
    try:
        content = get(
            url,
            service="The fleet's URL",
            headers=headers,
            timeout_s=45,
            attempts=2,
            secrets=secrets,
            max_bytes=_MAX_SNAPSHOT_BYTES,
            cache_dir=workspace.root / "cache/fleet",
        )
        snapshot = import_snapshot(workspace, Upload("fleet.url", content), clock)
    except (ServiceError, InputError) as error:
        report(workspace, "service_down", str(error), clock(), subject="fleet")
        return None
    report(workspace, "service_down", None, clock(), subject="fleet")
    return snapshot


def store_prices(workspace: Workspace, prices: Prices, now: datetime) -> Imported:
    """The periods that they belong to are settled again."""
    starts = [start for values in prices.values.values() for start in values]
    with workspace.database.writing() as session:
        rows = save_prices(session, prices)
        if starts:
            mark_outdated(session, min(starts), max(starts))
    settle_outdated(workspace, now, f"prices came from {prices.source}")
    return Imported(rows, prices.warnings)


def _name(source: Source) -> str:
    return Path(source.name if isinstance(source, Upload) else source).name
