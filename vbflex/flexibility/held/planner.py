"""Proposes a day's volumes, in whole steps and by what they are expected to earn. The trials decide."""

import ctypes
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.flexibility.held.battery import PERIOD_H, Battery, Span, binding_scenario
from vbflex.flexibility.obligations import Obligation
from vbflex.markets.rules import MarketRules

_ROUNDS = (False,) * 5 + (True,) * 2  # whether each asks for whole steps
# A multiple of the even volume. Calls are likelier to last through a short burst than through its whole span.
_PEAK = 1.5
_GAP, _NODES = 0.05, 1  # a limit of time would make the answer depend on the machine


@dataclass(frozen=True)
class Option:
    """A bid that could be made.

    Attributes:
        margin_eur: what a MW of it is expected to earn.
        share: of the room that it may use.
    """

    candidate: Obligation
    rules: MarketRules
    margin_eur: float
    share: float = 1.0


class _Model:
    def __init__(self, battery: Battery, options: Sequence[Option], standing: Sequence[Obligation]) -> None:
        self.spans = battery.spans(standing)
        # By [scenario, option], the energy of one kW.
        self.kwh = np.column_stack([battery.called_share(o.candidate) * PERIOD_H / o.share for o in options])
        self._places = np.array([battery.place(o.candidate) for o in options])
        self._directions = np.array([o.candidate.direction.sign for o in options])
        self.least_kw, most_kw = np.array([battery.range_kw(o.candidate) for o in options]).T
        self.most_kw = most_kw * [o.share for o in options]
        self._markets = np.array([o.candidate.market for o in options])

    def members(self, span: Span) -> np.ndarray:
        inside = (self._places >= span.periods.start) & (self._places < span.periods.stop)
        return np.asarray(inside & (self._directions == span.direction.sign))

    def even_kw(self) -> Floats:
        """For each option, the most that its market could take in every period of the spans around it."""
        even_kw = self.most_kw.copy()
        for span in self.spans:
            for market in np.unique(self._markets):
                if (members := self.members(span) & (self._markets == market)).any():
                    fitting_kw = span.room_kwh / self.kwh[:, members].sum(axis=1).clip(min=1e-9)
                    even_kw[members] = even_kw[members].clip(
                        max=max(fitting_kw[binding_scenario(fitting_kw)], 0)
                    )
        return np.asarray(even_kw)

    def broken_rows(self, volumes_kw: Floats) -> list[tuple[Floats, float]]:
        """Of each span that these volumes overfill, the binding scenario as a linear constraint."""
        rows = []
        for span in self.spans:
            members = self.members(span)
            left_kwh = span.room_kwh - self.kwh[:, members] @ volumes_kw[members]
            if left_kwh[scenario := binding_scenario(left_kwh)] < -1:
                rows.append(
                    ((self.kwh[scenario] * members).round(6), round(max(span.room_kwh[scenario], 0.0), 3))
                )
        return rows


def even_volumes_kw(
    battery: Battery, options: Sequence[Option], standing: Sequence[Obligation]
) -> dict[str, float]:
    """The simple rule that the planner has to beat: as even as can be, whatever the price."""
    even_kw = _Model(battery, options, standing).even_kw()
    return {
        o.candidate.key: 1000 * o.rules.volume_mw(kw) for o, kw in zip(options, even_kw.tolist(), strict=True)
    }


def planned_volumes_kw(
    battery: Battery, options: Sequence[Option], standing: Sequence[Obligation]
) -> dict[str, float]:
    """By key. Constraints are added as they are found to bind."""
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import

    model = _Model(battery, options, standing)
    step_kw, minimum_kw = np.array([(1000 * o.rules.step_mw, o.rules.shortfall_kw(0)) for o in options]).T
    least = np.ceil(np.maximum(minimum_kw, model.least_kw) / step_kw - 1e-9)
    most = (
        np.minimum(np.maximum(_PEAK * model.even_kw() / step_kw, least), model.most_kw / step_kw + 1e-9) // 1
    )
    most *= most >= least
    worth, rows = (
        np.array([o.margin_eur for o in options]) * step_kw / 1000,
        model.broken_rows(most * step_kw),
    )
    steps = most
    for whole in _ROUNDS:
        if not rows:
            break
        matrix, room_kwh = (np.array(part) for part in zip(*rows, strict=True))
        gapped = whole & (least > 1) & (most > 0)  # such a volume is zero, or at least the minimum
        with _silenced():
            found = milp(
                -worth,
                constraints=LinearConstraint(matrix * step_kw, ub=room_kwh),
                integrality=np.where(gapped, 3, int(whole)),
                bounds=Bounds(least * gapped, most),
                options={"mip_rel_gap": _GAP, "node_limit": _NODES},
            )
        steps = steps if found.x is None else found.x
        rows += model.broken_rows(steps * step_kw)
    volumes_kw = (np.floor(steps + 1e-6) * step_kw).tolist()
    return {
        o.candidate.key: round(1000 * o.rules.volume_mw(kw), 3)
        for o, kw in zip(options, volumes_kw, strict=True)
    }


@contextmanager
def _silenced() -> Iterator[None]:
    """HiGHS prints a stray line now and then, past Python, which would spoil a command's JSON."""
    sys.stdout.flush()
    kept, nowhere = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(nowhere, 1)
        yield
    finally:
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)
        os.close(nowhere)
