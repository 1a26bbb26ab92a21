"""Signs that a dated series, though it can be read, is in another zone or unit than it was taken to be."""

from collections.abc import Sequence

import numpy as np

from vbflex.tables import Table
from vbflex.tables.text import squash
from vbflex.times import MADRID
from vbflex.weather.series import HOUR_S, Floats

# Services that write UTC without saying so, each with headers that give it away.
_IN_UTC = {
    "Meteostat": ({"temp", "rhum", "wspd"}, {"temp", "dwpt"}, {"temp", "coco"}),
    "the Iowa Environmental Mesonet": ({"valid", "tmpc"}, {"valid", "tmpf"}),
    "ERA5": ({"validtime", "t2m"}, {"latitude", "longitude", "t2m"}),
    "NOAA": ({"station", "reporttype", "tmp"},),
    "AEMET OpenData": ({"fint", "ta"},),
}
_DAY_S = 24 * HOUR_S
# At two Madrid stations the daily wave of any three days crests from 14:30 to 17:40 UTC. UTC that is read as
# Madrid's time crests one or two hours earlier, but so may a station on the east coast.
_CREST_UTC_H = (14.3, 18.5)
_FEWEST_DAYS, _LEAST_SWING_C = 2, 2.5
# By month, a median that Spain's air does not reach, and that a cold day in Fahrenheit does.
_HIGHEST_MEDIAN_C = np.array([30, 30, 33, 38, 43, 46, 46, 46, 44, 38, 32, 30])


def doubts(table: Table, header: Sequence[str]) -> list[str]:
    """`header` is the file's own, with the columns that were not read."""
    return [*_zone_doubts(table, set(map(squash, header))), *_unit_doubts(table)] if len(table) else []


def _zone_doubts(table: Table, keys: set[str]) -> list[str]:
    zone = table.assumed_zone
    if zone is None:
        return []
    said = [
        f"The file states no time zone, so its times were read as {zone}. For another, give --timezone ZONE."
    ]
    if source := next((name for name, marks in _IN_UTC.items() if any(m <= keys for m in marks)), None):
        if str(zone) != "UTC":
            said.append(
                f"The columns are those of {source}, whose times are usually UTC. If so, give --timezone UTC."
            )
    elif zone == MADRID and (crest_h := _crest_utc_h(table.numbers("time"), table.numbers("temp_air_c"))):
        clock = f"{int(crest_h):02}:{int(crest_h % 1 * 6)}0"
        if not _CREST_UTC_H[0] <= crest_h <= _CREST_UTC_H[1]:
            said.append(
                f"Read so, the days are warmest at about {clock} UTC, and those of inland Spain at about 15:30 UTC. "
                "If the times are UTC, give --timezone UTC."
            )
    return said


def _crest_utc_h(epoch_s: Floats, temp_air_c: Floats) -> float | None:
    """When the daily wave crests, from the days that have readings in every quarter. None if there is no clear one."""
    _, day = np.unique(epoch_s // _DAY_S, return_inverse=True)
    quarters = np.zeros((day.max() + 1, 4), bool)
    quarters[day, (epoch_s % _DAY_S // (6 * HOUR_S)).astype(int)] = True
    whole = np.asarray(quarters.all(axis=1))
    if whole.sum() < _FEWEST_DAYS:
        return None
    anomaly_c = (temp_air_c - (np.bincount(day, temp_air_c) / np.bincount(day))[day])[whole[day]]
    angle = 2 * np.pi * epoch_s[whole[day]] / _DAY_S
    wave = 2 * complex(np.mean(anomaly_c * np.cos(angle)), np.mean(anomaly_c * np.sin(angle)))
    return float(np.angle(wave) % (2 * np.pi) * 12 / np.pi) if abs(wave) >= _LEAST_SWING_C else None


def _unit_doubts(table: Table) -> list[str]:
    """A cold day in Fahrenheit stays under the 60 that would refuse the file."""
    temp_air_c = table.numbers("temp_air_c")
    month = table.frame["time"].dt.month.to_numpy()
    if np.mean(temp_air_c > _HIGHEST_MEDIAN_C[month - 1]) <= 0.5:
        return []
    return [
        f"The temperatures are around {np.median(temp_air_c):.0f} °C, too hot for the time of year. "
        "If they are Fahrenheit, give --unit temp_air_c=F."
    ]
