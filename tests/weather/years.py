"""A made-up year in each layout that PVGIS offers. Its temperature names its hour: (hour % 4000) / 100."""

import json

import numpy as np
import pandas as pd

TEMP_AIR_C = np.arange(8760) % 4000 / 100
_HOURS = pd.date_range("2001-01-01", periods=8760, freq="h")
_YEARS = (2014, 2008, 2009, 2020, 2011, 2013, 2010, 2012, 2014, 2013, 2006, 2010)
_ROWS = [
    (_YEARS[t.month - 1], t.month, t.day, t.hour, c) for t, c in zip(_HOURS, TEMP_AIR_C.tolist(), strict=True)
]
_STAMPED = [(f"{y}{m:02}{d:02}:{h:02}00", c) for y, m, d, h, c in _ROWS]

CSV = "\r\n".join(
    [
        "Latitude (decimal degrees): 40.000",
        "month,year",
        *(f"{month},{year}" for month, year in enumerate(_YEARS, start=1)),
        "time(UTC),T2m,RH",
        *(f"{stamp},{c},50.0" for stamp, c in _STAMPED),
        "",
        "T2m: temperature (made up, for tests)",
    ]
)
JSON = json.dumps({"outputs": {"tmy_hourly": [{"time(UTC)": stamp, "T2m": c} for stamp, c in _STAMPED]}})
EPW = "\n".join(
    [
        "LOCATION,unknown,-,unknown,ECMWF/ERA,unknown,40.0,-3.0,1,600",
        "DATA PERIODS,1,1,Data,Monday, 1/ 1,12/31",
        *(f"{y},{m},{d},{h + 1},0,?,{c},0,50,9,9,9,9" for y, m, d, h, c in _ROWS),
    ]
)
BY_PVLIB = "\n".join(
    ["time(UTC),temp_air", *(f"{y}-{m:02}-{d:02} {h:02}:00:00+00:00,{c}" for y, m, d, h, c in _ROWS)]
)
