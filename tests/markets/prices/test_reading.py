import json
from datetime import UTC, datetime

import pandas as pd
import pytest

from tests.tables.samples import upload
from vbflex.errors import InputError
from vbflex.markets.prices.reading import read_prices
from vbflex.tables import TableError
from vbflex.times import MADRID


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def rows(start, step, prices):
    """Lines of local times without offsets."""
    times = pd.date_range(start, periods=len(prices), freq=step, tz=MADRID)
    return "".join(f"{time:%Y-%m-%d %H:%M},{price}\n" for time, price in zip(times, prices, strict=True))


def day_ahead(*parts):
    return read_prices(upload("time,price\n" + "".join(parts)), series="day_ahead")


def in_order(prices, series="day_ahead"):
    return [price for _, price in sorted(prices.values[series].items())]


def reply(indicator, prices, day="2026-07-19", step="h", quantity="Precio €/MWh", geos=(3,)):
    times = pd.date_range(day, periods=len(prices), freq=step, tz=MADRID)
    values = [
        {"value": price + (geo != 3) * 1000, "datetime": time.isoformat(), "geo_id": geo}
        for time, price in zip(times, prices, strict=True)
        for geo in geos
    ]
    about = {"id": indicator, "name": "Made up", "magnitud": [{"name": quantity}], "values": values}
    return json.dumps({"indicator": about}).encode()


def test_long_wide_and_single_tables_agree():
    long = "time,series,price\n2026-07-19 18:15,day_ahead,-1.5\n2026-07-19 18:15,mFRR energy up,0\n"
    wide = "Time;Day ahead (€/MWh);mfrr_energy_up;rr_energy_up\n19/07/2026 18:15;-1,5;0;\n"
    expected = {"day_ahead": {utc("2026-07-19 16:15"): -1.5}, "mfrr_energy_up": {utc("2026-07-19 16:15"): 0}}
    assert read_prices(upload(long)).values == read_prices(upload(wide)).values == expected
    picked = read_prices(upload(long), series="day_ahead")
    assert (
        picked.values == day_ahead("2026-07-19 18:15,-1.5\n").values == {"day_ahead": expected["day_ahead"]}
    )


def test_each_value_covers_its_own_periods_when_hours_give_way_to_quarter_hours():
    prices = day_ahead(rows("2025-09-30 22:00", "h", [1, 2]), rows("2025-10-01", "15min", [3, 4, 5, 6, 7]))
    assert (in_order(prices), prices.warnings) == ([1, 1, 1, 1, 2, 2, 2, 2, 3, 4, 5, 6, 7], ())


def test_a_sparse_quarter_hourly_series_is_not_taken_for_hourly():
    prices = day_ahead(rows("2026-07-19 10:15", "15min", [1]), rows("2026-07-20 10:00", "5h", [2, 3]))
    assert in_order(prices) == [1, 2, 3]


@pytest.mark.parametrize(("day", "hours"), [("2026-10-25", 25), ("2027-03-28", 23)])
@pytest.mark.parametrize(("step", "per_hour"), [("h", 1), ("15min", 4)])
def test_the_days_when_clocks_change_have_all_their_periods(day, hours, step, per_hour):
    prices = day_ahead(rows(day, step, range(hours * per_hour)))
    assert in_order(prices) == [period * per_hour // 4 for period in range(4 * hours)]


def test_a_price_is_found_by_a_local_time_in_the_repeated_hour():
    prices = day_ahead(rows("2026-10-25", "h", range(25)))
    assert [prices.get("day_ahead", datetime(2026, 10, 25, 2, tzinfo=MADRID, fold=f)) for f in (0, 1)] == [
        2,
        3,
    ]


def test_a_short_gap_is_bridged_and_a_long_one_is_unknown_not_zero():
    prices = day_ahead(rows("2026-07-19 02:00", "h", [10, "", 30, "", "NaN", 60]))
    found = [prices.get("day_ahead", utc(f"2026-07-19 0{hour}:45")) for hour in range(7)]
    assert found == [10, 10, 30, None, None, 60, None]
    assert [warning[11:24] for warning in prices.warnings] == ["bridged 1 gap", "left 1 gap of"]
    assert prices.get("imbalance_up", utc("2026-07-19 00:00")) is None


def test_made_up_prices_stay_labelled():
    assert read_prices(upload("time,day_ahead,synthetic\n2026-07-19 18:15,1,true\n")).synthetic


@pytest.mark.parametrize(
    ("content", "series", "cause"),
    [
        ("time,price\n2026-07-19 18:00,1\n", None, "names no series"),
        ("time,price\n2026-07-19 18:00,1\n", "spot", "no price series 'spot'"),
        ("time,volume\n2026-07-19 18:00,1\n", "day_ahead", "no column price"),
        ("time,day_ahed\n2026-07-19 18:00,1\n", None, "Did you mean day_ahead"),
        ("time,series,price\n2026-07-19 18:00,,1\n", None, "line 2: series is empty"),
        ("time,day_ahead\n2026-07-19 18:05,1\n", None, "line 2: .*start of a quarter-hour"),
        ("time,day_ahead\n2026-07-19 18:00,\n", None, "no row has a price"),
        ("time,day_ahead\n2026-07-19 18:00,1e6\n", None, "beyond any market"),
        ("time,day_ahead\n2026-07-19 18:00,1\n2026-07-19T16:00Z,2\n", None, "line 3: .*also on line 2"),
        (reply(600, [1]), "imbalance_up", "holds day_ahead, but not imbalance_up"),
        (reply(600, [1], geos=[2]), None, "no values for Spain"),
        (reply(600, []), None, "no values"),
        (reply(9, [1]), None, "indicator 9 .*name the series"),
        (reply(9, [1], quantity="Potencia"), "day_ahead", "not a price: it gives 'Potencia'"),
    ],
    ids=range(14),
)
def test_prices_that_cannot_be_trusted_are_refused(content, series, cause):
    with pytest.raises(InputError, match=cause):
        read_prices(upload(content), series=series)


def test_an_indicator_feeds_its_series_with_spains_values_only():
    assert in_order(read_prices(upload(reply(600, [5, 6], step="15min", geos=(1, 2, 3))))) == [5, 6]
    assert list(read_prices(upload(reply(2197, [5]))).values) == ["mfrr_energy_up", "mfrr_energy_down"]


def test_a_website_export_may_hold_several_indicators():
    lines = [f"{indicator};Precio;;;{indicator}.5;2026-07-19T00:15:00+02:00" for indicator in (2130, 634)]
    prices = read_prices(upload("\n".join(["id;name;geoid;geoname;value;datetime", *lines])))
    assert [in_order(prices, f"afrr_capacity_{way}") for way in ("up", "down")] == [[2130.5], [634.5]]


def test_the_real_hourly_and_quarter_hourly_replies_are_read(reference_data):
    hourly = read_prices(reference_data / "prices/indicator-spot-30-09-2025.json")
    assert (len(in_order(hourly)), in_order(hourly)[3:5]) == (96, [95.46, 88.25])
    quarters = read_prices(reference_data / "prices/indicator-spot-01-10-2025.json")
    assert quarters.get("day_ahead", utc("2025-09-30 22:15")) == 104.24
    # The reply ends at 23:00, whose price is for one quarter-hour only.
    assert [quarters.get("day_ahead", utc(f"2025-10-01 21:{m}")) for m in ("00", "15")] == [105.68, None]


def test_the_real_day_of_25_hours_is_read_though_its_utc_field_repeats(reference_data):
    path = reference_data / "prices/PRICES_ESIOS_1739_2021_10_31.json"
    with pytest.raises(TableError, match=r"indicator 1739 .*name the series"):
        read_prices(path)
    prices = read_prices(path, series="day_ahead")
    assert [prices.get("day_ahead", utc(f"2021-10-31 0{hour}:30")) for hour in (0, 1, 2)] == [
        73.55,
        68.01,
        56.69,
    ]
    assert (len(in_order(prices)), prices.warnings) == (100, ())


def test_the_real_export_of_megawatts_is_refused_even_when_a_series_is_named(reference_data):
    path = reference_data / "prices/export_632_SecondaryReserveAllocationAUpward_2017.csv"
    with pytest.raises(TableError, match=r"indicator 632 .*not a price.*MW"):
        read_prices(path, series="afrr_capacity_up")
