"""What the indoor devices consume on an ordinary day, whatever state they are in now."""

import hashlib
from dataclasses import fields, replace
from datetime import datetime, timedelta

import numpy as np

from vbflex.engine.devices import Devices, Floats, State
from vbflex.engine.layout import INDOORS
from vbflex.engine.models import MODELS
from vbflex.flexibility.outlook import Outlook, expected_power_kw, site_surroundings
from vbflex.times import MINUTE, floor_time, minutes_between

_DAY, _DAY_MIN = timedelta(days=1), 1440
_WARM_UP_MIN = 360  # a drawn state starts with a burst
_MOST_SIMULATED, _DAYS_KEPT = 20_000, 8

_simulated_days: dict[tuple[bytes, datetime, float], Floats] = {}


def habit_kw(outlook: Outlook) -> Floats:
    """By minute. A forecast from their state would hold their recovery, which the programme adds by itself."""
    devices, total_kw = outlook.devices, np.zeros(outlook.minutes)
    for number, model in enumerate(MODELS):
        members = np.flatnonzero((devices.ambient == INDOORS) & (devices.model == number))
        if not len(members):
            continue
        if model.expected_power_kw:
            total_kw += model.expected_power_kw(devices.take(members), np.array([[outlook.indoor_c]]))
            continue
        some, midnight = (
            devices.take(members[:: 1 + len(members) // _MOST_SIMULATED]),
            floor_time(outlook.origin, _DAY),
        )
        first = minutes_between(midnight, outlook.origin)
        days = [
            _day_kw(some, midnight + k * _DAY, outlook)
            for k in range(-(-(first + outlook.minutes) // _DAY_MIN))
        ]
        total_kw += np.concatenate(days)[first : first + outlook.minutes] * len(members) / len(some)
    return total_kw


def _day_kw(devices: Devices, midnight: datetime, outlook: Outlook) -> Floats:
    """Every run of a day asks for the same one, so it is kept."""
    digest = hashlib.sha256()
    for values in (*(getattr(devices, f.name) for f in fields(devices)), *devices.own.values()):
        if isinstance(values, np.ndarray):
            digest.update(values.tobytes())
    if (key := (digest.digest(), midnight, outlook.indoor_c)) not in _simulated_days:
        for oldest in list(_simulated_days)[:-_DAYS_KEPT]:
            _simulated_days.pop(oldest, None)
        around = site_surroundings(
            midnight - _WARM_UP_MIN * MINUTE, outlook.indoor_c, [np.zeros(_WARM_UP_MIN + _DAY_MIN)]
        )
        stateless = replace(devices, state=State(*np.full((3, len(devices)), np.nan)))
        assumed = replace(outlook.assumptions, trials=None)
        _simulated_days[key] = expected_power_kw(stateless, around, assumed, (midnight.toordinal(),))[
            _WARM_UP_MIN:
        ]
    return _simulated_days[key]
