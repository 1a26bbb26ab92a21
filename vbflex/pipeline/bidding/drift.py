"""Watches whether the fleet still consumes what its model says."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.engine.models import running_power_kw
from vbflex.engine.simulator import Simulator
from vbflex.engine.threads import side_by_side
from vbflex.fleet.habits import local_hour
from vbflex.fleet.model import model_fleet
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import Outlook
from vbflex.markets.terms import Direction
from vbflex.pipeline.bidding.run_inputs import fresh_snapshot, gather_inputs
from vbflex.pipeline.intake.history import recent_snapshots
from vbflex.pipeline.intake.sites import gather_weather
from vbflex.pipeline.workspace.alerts import report
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import load_fleet, load_states
from vbflex.store.bids import activations_between
from vbflex.times import MINUTE, PERIOD, floor_time, local_text
from vbflex.weather.forecast import minutes_s

_IN_A_ROW = 3
_LEAD = 2 * PERIOD
_LOOK_BACK_PERIODS = 12
_TRIALS, _MOST_DEVICES = 48, 20_000
_ALLOWED_SD = 2.8  # about as far out as the worst of the trials that size a bid


def check_drift(workspace: Workspace, now: datetime) -> None:
    """Alert if the last three snapshots all lie beyond the trials from an earlier one, on the same side.

    It waits while an activation lies between them. The rebound of an earlier one is in the snapshot.
    """
    settings = workspace.settings
    with workspace.database.reading() as session:
        newest = fresh_snapshot(session, workspace, now)
        if isinstance(newest, str) or settings.simulation.enabled or settings.prediction.preset == "paper":
            return
        earlier = recent_snapshots(session, newest.measured_at, _LOOK_BACK_PERIODS)
        judged = [*earlier, newest][-_IN_A_ROW:]
        origins = [row for row in earlier if row.measured_at <= judged[0].measured_at - _LEAD + 5 * MINUTE]
        if not origins or activations_between(session, origins[-1].measured_at, now):
            return
        origin = origins[-1]
        fleet = load_fleet(session, origin)
        is_on = np.array(
            [state["is_on"] for state in load_states(session, judged, fleet.devices["device_id"])]
        )
    watched = np.flatnonzero(fleet.devices["is_available"] & ~np.isnan(is_on).any(axis=0))
    if not len(watched):
        return
    sample = np.isin(np.arange(len(fleet)), watched[:: 1 + len(watched) // _MOST_DEVICES])
    fleet, weather = (
        replace(fleet, devices=fleet.devices.assign(is_available=sample)),
        gather_weather(workspace, now),
    )
    with workspace.database.reading() as session:
        last = Obligation("", "", floor_time(newest.measured_at, PERIOD), Direction.UP)
        inputs = gather_inputs(
            session, workspace, origin, fleet, weather, origin.measured_at,
            name=f"drift-{newest.id}", candidates=[last], standing=(),
        )  # fmt: skip
    outlook = inputs.outlook(fleet)
    minutes = np.array([outlook.minute_of(floor_time(row.measured_at)) for row in judged])
    rows = model_fleet(fleet, inputs.assumptions, inputs.cooling_season, inputs.sites).rows
    outdoor_c = np.array([[inputs.indoor_c, *(f.expected_c[m] for f in outlook.forecasts)] for m in minutes])
    measured_kw = np.array(
        [
            on[rows] @ running_power_kw(outlook.devices, air_c)
            for on, air_c in zip(is_on, outdoor_c, strict=True)
        ]
    )
    expected_kw, allowed_kw = _range_kw(outlook, minutes)
    beyond = np.sign(measured_kw - expected_kw) * (np.abs(measured_kw - expected_kw) > allowed_kw)
    scale = len(watched) / len(rows)
    if outlook.holding:  # a fleet that is held to its programme is not meant to follow its thermostats
        whole = newest.available_devices / len(rows)
        beyond *= np.abs(whole * measured_kw - outlook.baseline_kw[minutes]) > whole * allowed_kw
    problem = (
        f"The fleet consumes {'more' if beyond[0] > 0 else 'less'} than its model allows, in each snapshot since "
        f"{local_text(judged[0].measured_at)}: {scale * measured_kw.mean():,.0f} kW against "
        f"{scale * expected_kw.mean():,.0f} ± {scale * allowed_kw.mean():,.0f} kW. Bids may fail. Check the "
        "weather and the snapshots, and calibrate the fleet again."
    )
    report(workspace, "drift", problem if abs(beyond.sum()) == _IN_A_ROW else None, now)


def _range_kw(outlook: Outlook, minutes: np.ndarray) -> tuple[Floats, Floats]:
    """The mean of the trials at these minutes, and how far from it they reach: at least one device."""
    experiment = outlook.experiment()
    trials_kw = np.array(
        side_by_side(Simulator(experiment).unmanaged_kw, range(min(_TRIALS, experiment.trials)))
    )
    variance, rated_kw = trials_kw[:, minutes].var(axis=0), outlook.devices.rated_power_kw
    if outlook.model_error:
        shares = outlook.model_error.spread(local_hour(minutes_s(outlook.origin, outlook.minutes)))[0]
        variance += (shares[minutes] * rated_kw.sum()) ** 2
    return trials_kw[:, minutes].mean(axis=0), _ALLOWED_SD * np.sqrt(variance) + rated_kw.max()
