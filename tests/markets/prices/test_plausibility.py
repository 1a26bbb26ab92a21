"""What a price file states about its country and unit is obeyed, and what it cannot mean is reported."""

import json

import pandas as pd
import pytest

from tests.markets.prices.test_reading import day_ahead, in_order, reply, rows, utc
from tests.tables.samples import upload, workbook
from vbflex.markets.prices.reading import read_prices
from vbflex.tables import TableError
from vbflex.times import MADRID

AT = "2026-07-19T18:15+02:00"
SPOT = "600;Precio mercado SPOT Diario"


def read(text, series="day_ahead"):
    return read_prices(upload(text), series=series)


def website_export(indicator, times, prices):
    lines = [
        f"{indicator};Precio;;;{price};{time.isoformat()}" for time, price in zip(times, prices, strict=True)
    ]
    return "\n".join(["id;name;geoid;geoname;value;datetime", *lines])


@pytest.mark.parametrize(
    "text",
    [
        f"id;name;value;datetime\n{SPOT} Portugal;9;{AT}\n{SPOT} Eslovenia;8;{AT}\n{SPOT} España;70.5;{AT}",
        f"id;name;geoname;value;datetime\n{SPOT};Francia;9;{AT}\n{SPOT};EspaÃ±a;70.5;{AT}",
        workbook([["id", "name", "value", "datetime"], [600, "Francia", 9, AT], [600, "España", 70.5, AT]]),
        f"datetime,value,geo_id,geo_name\n{AT},9,1,Portugal\n{AT},70.5,3,España",
        f"datetime,value,geo_id\n{AT},9,8742\n{AT},70.5,8741",
        f"time,country,price\n{AT},Slovenia,9\n{AT},ES,70.5",
        f"time,zone,price\n{AT},DE-LU,9\n{AT},ES,70.5",
        f"time,zone,price\n{AT},Europe/Andorra,70.5",
        f"datetime,Portugal,España,Francia\n{AT},9,70.5,8",
        f"time,day_ahead_pt,day_ahead_es\n{AT},9,70.5",
        f"time,price,price_pt\n{AT},70.5,9",
        f"time,Precio marginal en Portugal (€/kWh),Precio marginal en España (€/kWh)\n{AT},9,0.0705",
        f"Precios de España y Portugal\ntime,price\n{AT},70.5",
        f"time,price,unit\n{AT},0.0705,EUR/kWh",
        f"time;precio;unidad\n{AT};7,05;c€/kWh",
        f"time,price (ct/kWh)\n{AT},7.05",
        f"time,price (€/kWh),unit\n{AT},0.0705,€/kWh",
        f"Precios en €/kWh\ntime,price\n{AT},0.0705",
        f"Precios en €/kWh\ntime,price (€/MWh)\n{AT},70.5",
        json.dumps({"unit": "EUR/kWh", "area": "ES", "prices": [{"time": AT, "value": 0.0705}]}),
        f",day_ahead\n{AT},70.5",
        f",0\n{AT},70.5",
        f"time,zona,price\n{AT},SE,70.5",
        f",Unnamed: 0,day_ahead\n0,{AT},70.5",
    ],
    ids=range(24),
)
def test_spains_price_is_taken_in_its_stated_unit(text):
    assert read(text).values == {"day_ahead": {utc("2026-07-19 16:15"): 70.5}}


def test_each_row_may_have_its_own_unit():
    prices = read("time,price,unit\n2026-07-19 18:15,0.07,EUR/kWh\n2026-07-19 18:30,71,EUR/MWh\n")
    assert in_order(prices) == [70, 71]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"id;name;value;datetime\n{SPOT} Francia;9;{AT}", "Francia.* no values for Spain"),
        (f"datetime,value,geo_id,geo_name\n{AT},9,1,Portugal", "Portugal', not for Spain"),
        (f"time,price,área\n{AT},9,PT", "not for Spain"),
        (f"time,Price France\n{AT},9", "'Price France', not for Spain"),
        (f"Precios de Portugal, hora española\ntime,price\n{AT},9", "not for Spain"),
        (f"Country: FR\ntime,price\n{AT},9", "'FR', not for Spain"),
        (json.dumps({"area": "SE3", "prices": [{"time": AT, "value": 9}]}), "'SE3', not for Spain"),
        (f"time,price,currency\n{AT},9,GBP", "in 'GBP'"),
        (f"time,price,unit\n{AT},9,USD/MWh", "USD/MWh"),
        (f"Prices in £/MWh\ntime,price\n{AT},9", "£/MWh"),
        (f"time,value,unit\n{AT},9,MW", "'MW'"),
        (",day_ahead\n46222,9", "no column time"),
    ],
    ids=range(12),
)
def test_another_country_or_currency_is_refused(text, cause):
    with pytest.raises(TableError, match=cause):
        read(text)


def test_prices_that_look_like_euros_a_kilowatt_hour_are_reported():
    (warning,) = day_ahead(rows("2026-07-19", "h", [0.07, 0.12])).warnings
    assert "look like €/kWh" in warning
    (warning,) = day_ahead(rows("2026-07-19", "h", [70] * 24 + [0.07] * 24)).warnings
    assert "no price of 2026-07-20 is above 0.07" in warning


def test_cheap_hours_and_cheap_capacity_are_not_suspect():
    assert day_ahead(rows("2026-04-19", "h", [35, 0.65, 0, -0.01])).warnings == ()
    assert day_ahead(rows("2026-04-19", "h", [0, 0])).warnings == ()
    assert read("time,price\n" + rows("2026-04-19", "h", [0.6, 0.7]), "afrr_capacity_up").warnings == ()


def test_euros_a_megawatt_hour_under_a_header_of_kilowatt_hours_are_reported():
    (warning,) = read("time,price (€/kWh)\n" + rows("2026-07-19", "h", [70, 72])).warnings
    assert "above 71,000 €/MWh" in warning


@pytest.mark.parametrize(("step", "warned"), [("h", True), ("15min", False)])
def test_esios_hourly_capacity_prices_are_reported_as_sums(step, warned):
    times = pd.date_range("2026-07-19", periods=4, freq=step, tz=MADRID)
    for text in (website_export(2130, times, [16] * 4), reply(634, [16] * 4, step=step)):
        assert ["four times too high" in one for one in read(text, None).warnings] == [True] * warned


@pytest.mark.parametrize("kept", [2, 3])
def test_a_sum_of_the_repeated_hours_is_no_price(kept):
    times = pd.date_range("2024-10-27", periods=5, freq="h", tz=MADRID)[[0, 1, kept, 4]]
    prices = read(website_export(600, times, [61, 60, 117.5, 57]))
    assert [prices.get("day_ahead", utc(f"2024-10-27 0{hour}:00")) for hour in range(3)] == [None, None, 57]
    assert "the sum of both" in prices.warnings[0]


def test_a_file_that_ends_between_the_repeated_hours_keeps_its_last_price():
    times = pd.date_range("2024-10-27", periods=3, freq="h", tz=MADRID)
    assert in_order(read(website_export(600, times, [61, 60, 59])))[-1] == 59


@pytest.mark.parametrize(("step", "per_row"), [("h", 4), ("15min", 1)])
def test_an_energy_price_is_not_carried_into_a_period_without_activation(step, per_row):
    prices = read("time,price\n" + rows("2026-07-19", step, [10, "", 30]), "afrr_energy_up")
    assert in_order(prices, "afrr_energy_up") == [10] * per_row + [30] * per_row
    assert "nothing is activated" in prices.warnings[0]


def test_real_prices_raise_no_doubt(reference_data):
    assert (
        read_prices(reference_data / "prices/es_imbalance_15min_2025.csv", series="imbalance_up").warnings
        == ()
    )
    path = reference_data / "prices/es_afrr_hourly_2017_2018.csv"
    assert read_prices(path, series="afrr_capacity_up").warnings == ()
