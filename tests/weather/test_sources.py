import json
from zoneinfo import ZoneInfo

import pytest

from tests.tables.resaving import WAYS, resaved
from tests.tables.samples import upload
from tests.weather.test_reading import at
from vbflex.tables import TableError
from vbflex.weather.reading import read_observations, read_weather

RECENT_HOURS = """\
"Villaejemplo"
Actualizado: domingo, 19 julio 2026 a las 16:22 hora oficial

"Fecha y hora oficial","Temperatura (ºC)","Velocidad del viento (km/h)","Dirección del viento"
"19/07/2026 16:00","33.5","9","Sur"
"19/07/2026 15:00","32.8","9","Sur"
"""
SEVERAL_TABLES = """\
latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation
40.4,-3.7,650.0,3600,Europe/London,GMT+1

time,temperature_2m (°C),wind_speed_10m (km/h)
2026-07-19T14:00,20.5,9.5

time,rain (mm),snowfall (cm),temperature_2m (°C)
2026-07-19T14:00,0.0,0.0,32.8
2026-07-19T15:00,0.0,0.0,33.5

time,temperature_2m_max (°C),temperature_2m_min (°C),a,b,c
2026-07-19,34.1,19.0,1,2,3
2026-07-20,36.0,20.5,1,2,3
2026-07-21,36.0,20.5,1,2,3
"""


def observed(station, time, temp_air_c):
    return {"idema": station[:2], "fint": time, "ubi": station, "tamin": 1.5, "ta": temp_air_c, "tamax": 40.5}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("text", [RECENT_HOURS, SEVERAL_TABLES], ids=["aemet", "open-meteo"])
def test_the_hourly_temperatures_are_read_in_the_files_own_zone_however_it_was_saved(text, way):
    series = read_weather(upload(resaved(text, ",", way)), zone=ZoneInfo("UTC"))
    assert (series.temp_air_c.tolist(), series.warnings) == ([32.8, 33.5], ())
    assert at(series, "2026-07-19T13:00Z") == [32.8]


def test_open_meteos_offset_counts_under_a_title_and_with_its_thousands_grouped():
    series = read_weather(upload("Madrid\n" + SEVERAL_TABLES.replace("3600", "3.600")))
    assert at(series, "2026-07-19T13:00Z") == [32.8]


def test_aemets_recent_hours_run_backwards_through_the_repeated_hour():
    rows = "".join(f'"25/10/2026 0{hour}:00","{c}"\n' for hour, c in ((3, 9), (2, 10), (2, 11), (1, 12)))
    series = read_weather(upload('"Fecha y hora oficial","Temperatura (ºC)"\n' + rows))
    assert at(series, "2026-10-25T00:00Z", "2026-10-25T01:00Z") == [11, 10]


def test_official_time_is_the_canaries_own_for_a_workspace_there():
    assert at(read_weather(upload(RECENT_HOURS), zone=ZoneInfo("Atlantic/Canary")), "2026-07-19T14:00Z") == [
        32.8
    ]


@pytest.mark.parametrize("offset", ["", "+0000"])
def test_aemets_json_is_in_utc_whether_or_not_it_says_so(offset):
    records = [observed("LEÓN", f"2026-07-19T13:00:00{offset}", 32.8), {"idema": "LE"}]
    records[1]["fint"] = f"2026-07-19T14:00:00{offset}"
    found = read_observations(upload(json.dumps(records, ensure_ascii=False).encode("iso-8859-15")))
    assert (list(found), at(found[None], "2026-07-19T13:00Z")) == ([None], [32.8])


def test_aemets_stations_are_sites_and_are_never_mixed():
    records = [observed("LEÓN", "2026-07-19T13:00:00", 25), observed("SEVILLA", "2026-07-19T14:00:00", 39)]
    found = read_observations(upload(json.dumps(records)))
    assert {site: one.temp_air_c.tolist() for site, one in found.items()} == {"LEÓN": [25], "SEVILLA": [39]}


def test_aemets_real_reply_is_read(reference_data):
    series = read_weather(reference_data / "weather/aemet_3195.json")
    assert at(series, "2021-01-08T14:00Z", "2021-01-09T12:00Z") == [0.1, -0.7]


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (
            {"descripcion": "exito", "estado": 200, "datos": "https://opendata.aemet.es/x"},
            "address under datos",
        ),
        ({"descripcion": "API key invalido", "estado": 401}, "error reply.*API key invalido"),
        ([{"fecha": "2026-07-19", "indicativo": "1", "tmed": "27,5"}], "daily values"),
        ([{"idema": "1", "fint": "2026-07-19T13:00:00", "prec": 0}], "no air temperature"),
    ],
    ids=range(4),
)
def test_aemets_other_replies_are_refused_for_what_they_are(reply, cause):
    with pytest.raises(TableError, match=cause):
        read_weather(upload(json.dumps(reply)))


def test_a_pandas_index_is_the_time():
    assert at(read_weather(upload(",temp_air_c\n2026-07-19 15:00:00+02:00,32.8\n")), "2026-07-19T13:00Z") == [
        32.8
    ]


@pytest.mark.parametrize(
    "text",
    [
        "time,temperature,outside_temperature\n2026-07-19 15:00,21.5,32.8\n",
        "time;Temperatura;Temp. exterior\n2026-07-19 15:00;21,5;32,8\n",
        "time,Temperatura (Â°F)\n2026-07-19 15:00,91.04\n",
        "Dates in UTC\nYEAR,MO,DY,HR,T2M\n2026,7,19,0,20\n2026,7,19,13,32.8\n",
        '"Data i hora oficial","Temperatura (ºC)"\n"19/07/2026 15:00","32.8"\n',
        '"Madrid, Retiro"\n\n"Fecha y hora oficial,""Temperatura (ºC)"""\n"19/07/2026 15:00,""32.8"""\n',
    ],
)
def test_other_headers_give_the_outdoor_temperature(text):
    series = read_observations(upload(text))[None]
    assert (series.epoch_s[-1], series.temp_air_c[-1]) == (1_784_466_000, pytest.approx(32.8))


def test_a_lone_sensor_that_is_not_named_as_outdoors_is_named_in_a_warning():
    text = "entity_id,state,last_changed\nsensor.salon_temperature,21,2026-07-19T13:00Z\n"
    assert read_weather(upload(text)).warnings == (
        "Took 'sensor.salon_temperature' as the outdoor temperature.",
    )
