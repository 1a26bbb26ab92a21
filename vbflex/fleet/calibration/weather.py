"""The outdoor weather of each heat pump's readings: its own, else a file's, else the fleet's sun or the usual one."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from vbflex.engine.devices import Floats
from vbflex.errors import InputError
from vbflex.fleet.calibration.house_equations import weather_by_minute
from vbflex.fleet.snapshot import Fleet
from vbflex.fleet.telemetry import Telemetry
from vbflex.weather.series import Weather
from vbflex.weather.sun import usual_sun_w_m2

SiteWeathers = Mapping[str | None, Weather]


def with_weather(telemetry: Telemetry, fleet: Fleet, files: SiteWeathers) -> tuple[Telemetry, set[int]]:
    """Also returns the rows of the devices for which nothing gave the sun."""
    pumps = np.flatnonzero(fleet.devices["kind"] == "heat_pump")
    sites = fleet.devices["site"].astype(object).fillna("").str.casefold().to_numpy()
    by_site = {(name or "").casefold(): weather for name, weather in files.items()}
    devices, sunless, usual = dict(telemetry.devices), set(), dict[bytes, Floats]()
    for site in np.unique(sites[pumps]):
        file = by_site.get(site, by_site.get(""))
        if by_site and not file:
            if site or len(by_site) > 1:
                raise InputError(
                    f"The weather file has the sites {', '.join(by_site)}, and the fleet has heat pumps "
                    f"{f'in {site}' if site else 'without a site'}. Make the names agree, or give one site's rows "
                    "without that column."
                )
            [file] = by_site.values()
        members = pumps[sites[pumps] == site]
        neighbours = telemetry.weather(members, "the telemetry")
        for row in filter(devices.__contains__, members.tolist()):
            own = devices[row]
            times_s = 60 * own.minute
            ambient_c, ghi_w_m2 = own.ambient_c, weather_by_minute(own.minute, own.ghi_w_m2, own.minute)
            if file:
                lacking = np.isnan(weather_by_minute(own.minute, ambient_c, own.minute))
                ambient_c = np.where(lacking, file.sample(times_s), ambient_c)
            for source in filter(None, (file, neighbours)):
                ghi_w_m2 = np.where(np.isnan(ghi_w_m2), source.sample_ghi(times_s), ghi_w_m2)
            if (dark := np.isnan(ghi_w_m2)).any():
                if (key := times_s.tobytes()) not in usual:  # most loggers read all their devices at once
                    usual = {key: usual_sun_w_m2(times_s)}
                ghi_w_m2 = np.where(dark, usual[key], ghi_w_m2)
                sunless |= {row} if dark.mean() > 0.5 else set()
            devices[row] = replace(own, ambient_c=ambient_c, ghi_w_m2=ghi_w_m2)
    return replace(telemetry, devices=devices), sunless
