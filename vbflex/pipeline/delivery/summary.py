"""One bid's delivery, from the minutes of its activations."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from sqlmodel import Session

from vbflex.engine.devices import Floats
from vbflex.flexibility.obligations import called_kw
from vbflex.pipeline.book.commitments import call_of
from vbflex.pipeline.book.response import MeteredMinute, is_metered, metered_minutes
from vbflex.store.bids import activations_between
from vbflex.store.deliveries import stored_minutes
from vbflex.store.tables import Activation, Bid, Delivery, Minute
from vbflex.times import minutes_between

ENERGY_TOLERANCE = 0.05  # of the energy called, within which a metered call counts as delivered

_HALF_WATT_KW = 0.0005
_COMPARED = ("energy_kwh", "max_abs_error_kw", "rmse_kw", "delivered")


class Share(NamedTuple):
    """By minute, what was called of one bid, of all in its direction, and of all in the other. NaN for no call."""

    sign: int
    own_kw: Floats
    alike_kw: Floats
    opposed_kw: Floats

    @classmethod
    def of(
        cls,
        bid: Bid,
        own: Sequence[Activation],
        every: Sequence[tuple[Activation, Bid]],
        first: datetime,
        count: int,
    ) -> "Share":
        def size_kw(calls: Iterable[Activation]) -> Floats:
            return np.abs(called_kw([(bid.direction, call_of(call)) for call in calls], first, count))

        alike, opposed = (
            [a for a, b in every if (b.direction is bid.direction) is same] for same in (True, False)
        )
        return cls(bid.direction.sign, size_kw(own), size_kw(alike), size_kw(opposed))

    def take(self, minutes: list[int]) -> "Share":
        return Share(self.sign, self.own_kw[minutes], self.alike_kw[minutes], self.opposed_kw[minutes])

    def missing_kw(self, error_kw: Floats) -> Floats:
        """Its part of the fleet's error. Where both directions are called, the one that falls short takes it all."""
        missing_kw = self.sign * error_kw * self.own_kw / self.alike_kw.clip(min=_HALF_WATT_KW)
        return np.where((self.opposed_kw > 0) & (missing_kw < 0), 0.0, missing_kw)


def summarise(session: Session, bid: Bid, activations: Sequence[Activation]) -> Delivery | None:
    """None until it has been simulated or metered. A bid that shares its minutes takes its share of their error."""
    first, end = activations[0].start, activations[-1].end
    count = minutes_between(first, end)
    every = activations_between(session, first, end)
    share = Share.of(bid, activations, every, first, count)
    called = np.flatnonzero(~np.isnan(share.own_kw)).tolist()
    share = share.take(called)
    own_kw = share.own_kw
    asked: dict[str, Any] = {
        "requested_kw": round(float(own_kw.max()), 3),
        "requested_kwh": float(own_kw.sum() / 60),
    }

    simulated = None
    if len(rows := stored_minutes(session, first, end)) == count:
        rows = [rows[k] for k in called]
        simulated = _figures(rows, np.array([row.error_kw or 0.0 for row in rows]), share)
        simulated["delivered"] = all(
            row.request_kw is not None and row.lower_limit_kw <= row.request_kw <= row.upper_limit_kw
            for row in rows
        )
    if not is_metered(session, first, end):
        return (
            Delivery(bid_id=bid.id, start=first, end=end, simulated=None, **asked, **simulated)
            if simulated
            else None
        )

    minutes = metered_minutes(session, first, end)
    error_kw = np.array([minutes[k].error_kw for k in called], float)
    metered, gap_min = (
        _figures([minutes[k] for k in called], error_kw, share),
        int(np.isnan(error_kw).sum()),
    )
    missing_kwh = abs(float(share.missing_kw(error_kw).sum())) / 60
    return Delivery(
        bid_id=bid.id,
        start=first,
        end=end,
        **asked,
        **metered,
        delivered=None
        if gap_min
        else missing_kwh <= ENERGY_TOLERANCE * asked["requested_kwh"] + _HALF_WATT_KW,
        metered=True,
        gap_min=gap_min,
        simulated={name: simulated[name] for name in _COMPARED} if simulated else None,
    )


def _figures(rows: Sequence[Minute | MeteredMinute], error_kw: Floats, share: Share) -> dict[str, Any]:
    """The errors are of the minutes that are known. The sums need them all."""
    known_kw = error_kw[~np.isnan(error_kw)]
    switches = [row.switches for row in rows if row.switches is not None]
    excursions_c = [row.comfort_excursion_c for row in rows if row.comfort_excursion_c is not None]
    whole = len(known_kw) == len(rows)
    return {
        "max_abs_error_kw": float(np.abs(known_kw).max()) if len(known_kw) else None,
        "rmse_kw": round(float(np.sqrt(np.mean(known_kw**2))), 3) if len(known_kw) else None,
        "energy_kwh": round(float((share.own_kw - share.missing_kw(error_kw)).sum() / 60), 3)
        if whole
        else None,
        "switches": sum(switches) if len(switches) == len(rows) else None,
        "comfort_excursion_c": max(excursions_c, default=None),
    }
