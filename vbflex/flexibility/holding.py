"""The terms on which a fleet holds a programme."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.engine.holding import Hold
from vbflex.times import PERIOD_MIN


@dataclass(frozen=True)
class Policy:
    """How a programme is nominated and held. The service, its trials and its deliveries all follow this one.

    Attributes:
        gate_min: how long before a period its programme is fixed.
        recovery_min: the time in which it sets out to win back what the fleet lacks.
        floor: the share of the forecast that it never goes below, so that some up power is always left.
        tolerance, guard, lean: as in `Hold`.
    """

    gate_min: int = 60
    step_kw: float = 100.0
    recovery_min: float = 75.0
    floor: float = 0.4
    tolerance: float = 0.02
    guard: float = 0.7
    lean: float = 0.4

    @property
    def hold(self) -> Hold:
        return Hold(self.tolerance, self.guard, self.lean)

    @property
    def lag_periods(self) -> int:
        """From a snapshot at the start of a period to the first period that it can still change."""
        return self.gate_min // PERIOD_MIN + 1

    def doubts(self, mean_kw: float) -> list[str]:
        coarse = (
            f"The programme's step of {self.step_kw:g} kW is coarse for a fleet that consumes about {mean_kw:,.0f} kW. "
            "Holding it costs switches and imbalance: set a finer programme.rules.step_mw."
        )
        return [coarse] if mean_kw < 2 * self.step_kw else []

    def nominate(self, forecast_kw: Floats, owed_kwh: Floats, rated_kw: float) -> Floats:
        """`owed_kwh` is what the fleet will lack at the start of the period, if it holds what is fixed until then.

        >>> Policy().nominate(np.array([520.0] * 3), np.array([0, 300, -900]), 5000)
        array([500., 800., 200.])
        """
        wanted_kw = np.clip(forecast_kw + owed_kwh * 60 / self.recovery_min, self.floor * forecast_kw, None)
        return np.asarray(
            np.round(np.minimum(wanted_kw, np.maximum(rated_kw, forecast_kw)) / self.step_kw) * self.step_kw
        )


@dataclass(frozen=True, eq=False)
class Holding:
    """Attributes:
    open_from: the first period whose programme a later snapshot will still revise.
    reserve_used: by [trial, hour from the one of the snapshot, (up, down)], the share of aFRR that is called.
        None without an activation history.
    """

    policy: Policy
    open_from: datetime
    reserve_used: Floats | None = None
