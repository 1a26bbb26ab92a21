"""What the workspace asks of the fleet in the minutes around now."""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.engine.holding import Hold
from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.obligations import called_kw
from vbflex.pipeline.book.commitments import baseline_snapshot, call_of, period_baseline_kw
from vbflex.pipeline.operations.dispatching import current_stop
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import latest_registration, load_fleet
from vbflex.store.bids import activations_between
from vbflex.store.programme import programme_kw
from vbflex.times import PERIOD, PERIOD_MIN, floor_time

_CATCH_UP_MIN = 2
_CATCH_UP = 0.5  # of a call's power: the most by which a minute makes up for those before it


class Orders(NamedTuple):
    """For one period. `request_kw` is by minute, and NaN where nothing is called."""

    first: int  # in Unix minutes
    request_kw: Floats
    baseline_kw: float | None
    hold: Hold | None  # where the baseline is a programme
    stopped: bool
    registration: int | None

    def for_share(self, share: float) -> "Orders":
        """For this share of the devices that the baseline is of. The others are no longer registered."""
        return self._replace(baseline_kw=self.baseline_kw and round(self.baseline_kw * share, 3))

    def called_kw(self, minute: int) -> float | None:
        """The whole consumption that is called for."""
        request_kw = float(self.request_kw[minute - self.first])
        return (
            None
            if np.isnan(request_kw) or self.baseline_kw is None
            else max(self.baseline_kw + request_kw, 0.0)
        )

    def call_around(self, minute: int) -> range:
        """The minutes that are called in this one's direction, without a break."""
        place = minute - self.first
        breaks = np.flatnonzero(np.sign(self.request_kw) != np.sign(self.request_kw[place]))
        first, end = (
            breaks[breaks < place].max(initial=-1) + 1,
            breaks[breaks > place].min(initial=PERIOD_MIN),
        )
        return range(self.first + int(first), self.first + int(end))

    def call_aim_kw(self, at_s: float, level_kw: float, error_kw_min: float) -> float:
        """It makes up for the call's error so far, since messages are late or lost and only energy is settled."""
        minute = int(at_s // 60)
        most_kw = _CATCH_UP * abs(float(self.request_kw[minute - self.first]))
        within_min = min(self.call_around(minute).stop - at_s / 60, _CATCH_UP_MIN)
        return level_kw - min(max(error_kw_min / within_min, -most_kw), most_kw)


def read_orders(workspace: Workspace, at: datetime) -> Orders:
    start, settings = floor_time(at, PERIOD), workspace.settings
    with workspace.database.reading() as session:
        calls = [
            (bid.direction, call_of(call))
            for call, bid in activations_between(session, start, start + PERIOD)
        ]
        held_kw = programme_kw(session, start, start + PERIOD).get(start)
        registration = latest_registration(session)
        return Orders(
            int(start.timestamp() // 60),
            called_kw(calls, start, PERIOD_MIN),
            period_baseline_kw(session, start) if calls and held_kw is None else held_kw,
            settings.policy().hold if settings.programme.enabled and held_kw is not None else None,
            current_stop(session) is not None,
            registration.id if registration else None,
        )


def baseline_fleet(workspace: Workspace, orders: Orders) -> Fleet | None:
    """Its available devices are those that the orders are for."""
    with workspace.database.reading() as session:
        snapshot = baseline_snapshot(session, datetime.fromtimestamp(60 * orders.first, UTC))
        return load_fleet(session, snapshot) if snapshot else None
