"""What the fleet could offer on a day that has not been bid for yet. Nothing is stored."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime

import numpy as np

from vbflex.engine.simulator import Simulator
from vbflex.errors import InputError
from vbflex.flexibility.prediction import PeriodPower
from vbflex.flexibility.sizing import Sizer
from vbflex.markets.calendar import delivery_periods
from vbflex.markets.terms import Direction
from vbflex.pipeline.bidding.run_inputs import forecast_inputs, fresh_snapshot
from vbflex.pipeline.intake.sites import gather_weather
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import load_fleet
from vbflex.times import PERIOD

MOST_DEVICES = 3000  # so that looking never keeps a run from its gate


def flexibility_of_day(workspace: Workspace, day: date, now: datetime) -> Iterator[PeriodPower]:
    """Each quarter-hour taken alone, with no other bid. A larger fleet is scaled up from a sample."""
    with workspace.database.reading() as session:
        if isinstance(snapshot := fresh_snapshot(session, workspace, now), str):
            raise InputError(snapshot)
        whole = load_fleet(session, snapshot)
    available = np.flatnonzero(whole.devices["is_available"])
    if not len(available):
        raise InputError("No device of the newest snapshot is available.")
    chosen = np.random.default_rng(workspace.settings.seed).permutation(available)[:MOST_DEVICES]
    fleet = replace(whole, devices=whole.devices.iloc[np.sort(chosen)].reset_index(drop=True))
    scale = sum(whole.available_kw.values()) / sum(fleet.available_kw.values()) * (1 - snapshot.silent_share)
    starts, weather = delivery_periods(day), gather_weather(workspace, now)
    inputs = forecast_inputs(
        workspace, snapshot, fleet, weather, now, "preview", starts[0], starts[-1] + PERIOD
    )
    outlook = inputs.outlook(fleet)
    for start, kw in zip(
        starts, Sizer(outlook, Simulator(outlook.experiment())).each_alone(starts), strict=True
    ):
        minute = outlook.minute_of(start)
        outdoor_c, baseline_kw = (
            float(outlook.forecasts[0].expected_c[minute]),
            float(outlook.baseline_kw[minute]),
        )
        yield PeriodPower(
            start, outdoor_c, scale * baseline_kw, scale * kw[Direction.UP], scale * kw[Direction.DOWN]
        )
