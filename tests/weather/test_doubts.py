import numpy as np
import pandas as pd
import pytest

from tests.tables.samples import upload
from vbflex.tables import Layout, with_layout
from vbflex.times import MADRID
from vbflex.weather.climate import synthetic_madrid
from vbflex.weather.reading import read_weather

ASSUMED = "The file states no time zone, so its times were read as Europe/Madrid."


def warnings(content, **layout):
    return read_weather(with_layout(upload(content), Layout(**layout))).warnings


def naive(times, values, zone):
    rows = (f"{time:%F %R},{value}" for time, value in zip(times.tz_convert(zone), values, strict=True))
    return "time,temp_air_c\n" + "\n".join(rows)


def test_an_assumed_zone_is_said_until_somebody_states_one():
    content = "time,temp_air_c\n2026-07-19 12:00,30"
    assert [warning.startswith(ASSUMED) for warning in warnings(content)] == [True]
    assert warnings(content, timezone=MADRID) == warnings(content.replace(":00", ":00Z")) == ()
    assert warnings(content.replace("time", "time (CET)")) == ()


def test_a_source_that_writes_utc_is_recognised_by_its_columns():
    assert "Meteostat" in warnings("time,temp,dwpt,rhum\n2026-07-19 12:00,30,6,21")[-1]


@pytest.mark.parametrize(("zone", "doubted"), [("UTC", True), ("Europe/Madrid", False)])
def test_the_daily_cycle_gives_away_utc(zone, doubted):
    times = pd.date_range("2026-07-10", periods=72, freq="h", tz="UTC")
    values = synthetic_madrid().sample(np.array([time.timestamp() for time in times]))
    assert ("warmest" in warnings(naive(times, values, zone))[-1]) == doubted


@pytest.mark.parametrize(("zone", "doubted"), [("UTC", True), ("Europe/Madrid", False)])
def test_a_real_summer_week_shows_its_zone(reference_data, zone, doubted):
    real = read_weather(reference_data / "weather/barajas_observed_2018.csv")
    times = pd.date_range("2018-07-10", periods=168, freq="h", tz="UTC")
    values = real.sample(np.array([time.timestamp() for time in times]))
    assert ("warmest" in warnings(naive(times, values, zone))[-1]) == doubted


@pytest.mark.parametrize(
    ("day", "value", "doubted"), [("01-14", 41, True), ("01-14", 24, False), ("07-19", 41, False)]
)
def test_a_winter_in_fahrenheit_is_doubted(day, value, doubted):
    content = f"time,temperature\n2026-{day}T12:00Z,{value}"
    assert ["Fahrenheit" in warning for warning in warnings(content)] == [True] * doubted
    assert warnings(content, units={"temp_air_c": "F"}) == ()


@pytest.mark.parametrize(("header", "units"), [("sun (kW/m²)", {}), ("sun", {"ghi_w_m2": "kW/m2"})])
def test_the_irradiance_can_be_named_with_its_unit(header, units):
    content = upload(f"time,temp,{header}\n2026-07-19T12:00Z,30,0.9")
    assert read_weather(with_layout(content, Layout({"ghi_w_m2": header}, units))).ghi_w_m2.tolist() == [900]
