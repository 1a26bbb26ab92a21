"""What is to be stored, taken from the dispatcher's arrays while they stand still."""

from datetime import UTC, datetime

import numpy as np

from vbflex.dispatch.snapshots import Sighting
from vbflex.dispatch.steering import Steering
from vbflex.engine.devices import Floats
from vbflex.flexibility.outlook import SiteWeather
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.meters import DISPATCHER
from vbflex.store.series import load_observations
from vbflex.store.tables import MeterMinute
from vbflex.store.telemetry import DeviceMinute
from vbflex.times import PERIOD
from vbflex.weather.climate import synthetic_madrid

_MOSTLY_READ_S = 150  # after its start, nearly every device has reported a whole minute


def closed_minutes(steering: Steering, now_s: float) -> list[tuple[MeterMinute, DeviceMinute]]:
    found = []
    for closed in steering.meter.close(now_s):
        metered = MeterMinute(
            time=_instant(closed.minute),
            metered_kw=closed.metered_kw,
            coverage=closed.coverage,
            source=DISPATCHER,
            synthetic=steering.registered.synthetic,
            switches=steering.switches.get(closed.minute),
            comfort_excursion_c=steering.excursions_c.get(closed.minute),
        )
        steering.closed[closed.minute] = closed.estimate
        commanded = steering.recently_commanded(closed.minute)
        found.append(
            (
                metered,
                DeviceMinute(metered.time, steering.ids, closed.temperature_c, closed.power_kw, commanded),
            )
        )
    return found


def sighting(steering: Steering, now_s: float, stopped: bool) -> Sighting:
    """Between `sense` and `decide`. A stopped fleet cannot respond at all, so that nothing is promised of it."""
    meter, link, heard = steering.meter, steering.link, steering.readings.heard(now_s)
    meter.gather()
    latest = [
        DeviceMinute(
            _instant(minute), steering.ids, *meter.by_device(minute), steering.recently_commanded(minute)
        )
        for minute in range(meter.first, int((now_s - _MOSTLY_READ_S) // 60) + 1)
    ]
    available, responding, notes = steering.available(now_s), steering.responding(now_s), []
    weight = steering.model.devices.rated_power_kw * available
    silent_share = (
        1.0 if stopped else round(1 - link.reach * float(weight @ responding / (weight.sum() or 1)), 4)
    )
    if stopped:
        notes.append("The fleet is stopped, so no device is counted on to respond.")
    elif silent_share >= 0.001:
        beyond = int((available & ~responding).sum())
        notes.append(
            f"{silent_share:.1%} of the fleet is not counted on to respond: {link.loss:.1%} of the messages are lost, "
            f"the others take {link.delay_s:.0f} s, and {beyond:,} of its devices are silent or overridden."
        )
    return Sighting(
        _instant(int(steering.stepped_s // 60)),
        steering.model,
        steering.ids,
        steering.state(now_s),
        available,
        steering.loop.devices.cut,
        np.where(heard, steering.readings.ambient_c, np.nan),
        silent_share,
        notes,
        latest,
    )


def outdoor_c(workspace: Workspace, now: datetime) -> Floats:
    """By site, from the observations or else a rough climate. The controller goes by each device's own readings."""
    times_s, found = np.array([now.timestamp() // 60 * 60]), []
    with workspace.database.reading() as session:
        for site in workspace.settings.sites:
            observed = load_observations(session, site.name, now - 24 * PERIOD, now)
            found.append(SiteWeather(synthetic_madrid(), observed, site.place).outdoor_c(times_s, now)[0])
    return np.array(found)


def _instant(minute: int) -> datetime:
    return datetime.fromtimestamp(60 * minute, UTC)
