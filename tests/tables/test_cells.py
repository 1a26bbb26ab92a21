from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.tables.samples import upload, workbook
from vbflex.errors import InputError
from vbflex.tables import Column, TableError, parse_time, read_table

NAN = float("nan")
NUMBERS = (Column("id", "text"), Column("power_kw", "number", "kw"), Column("other", "number"))
TIMES = (Column("time", "time"), Column("site", "text"))


def powers(content):
    return read_table(upload(content), NUMBERS).numbers("power_kw").tolist()


def times(*cells, header="time", **options):
    table = read_table(
        upload("\n".join([f"{header};site", *(f"{cell};a" for cell in cells)])), TIMES, **options
    )
    return [f"{time:%Y-%m-%d %H:%M}" for time in table.frame["time"]]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[
            (cell, 4.5)
            for cell in ("4.5", "4,5", "+4,50", "45e-1", "4,5E+00", "4,5 kW", "'4.5", "\uff14.\uff15")
        ],
        *[(cell, -4.5) for cell in ("−4,5", "(4.5)", "4,5-")],
        *[(cell, 1234.5) for cell in ("1.234,5", "1,234.5", "1 234,5", "1\u202f234,5")],
        *[(cell, NAN) for cell in ("", "NaN", "unavailable", "#N/A", "null", "-")],
        ("0", 0),
        ("1,234", 1.234),
    ],
)
def test_numbers_are_read_as_people_write_them(cell, value):
    np.testing.assert_equal(powers(f"id;power_kw\na;{cell}\n"), [value])


@pytest.mark.parametrize(
    "cell", ["abc", "4500 W", "inf", "1e999", "#DIV/0!", "1,2,3", "4 5", "50%", "0x10", "<5"]
)
def test_what_is_not_a_number_in_the_columns_unit_is_refused(cell):
    with pytest.raises(TableError, match="line 2: power_kw is"):
        powers(f"id;power_kw\na;{cell}\n")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("id,power_kw\na,1.500\n", [1.5]),
        ("id;power_kw\na;1.500\nb;2.5\n", [1.5, 2.5]),
        ("id;power_kw\na;1.500\nb;2,5\n", [1500, 2.5]),
        ("id;power_kw;other\na;1.500;2,5\n", [1500]),
        ('id,power_kw,other\na,1.500,"2,5"\n', [1500]),
        ('id,power_kw,other\na,"1,500",2.5\n', [1500]),
        (workbook([["id", "power_kw", "other"], ["a", 1.125, "2,5"]]), [1.125]),
        (workbook([["id", "power_kw", "other"], ["a", "1.125", "2,5"]]), [1125]),
        ('[{"id": "a", "power_kw": 1.125, "other": "2,5"}]', [1.125]),
    ],
    ids=range(9),
)
def test_the_other_numbers_tell_thousands_from_decimals(content, expected):
    assert powers(content) == expected


@pytest.mark.parametrize(
    "text", ["id;power_kw\na;1.500\n", 'id,power_kw\na,"1,500"\n', "id;power_kw\na;1.500\nb;2.5\nc;2,5\n"]
)
def test_a_number_that_nothing_settles_is_refused(text):
    with pytest.raises(TableError, match=r"line 2: .*decimals or thousands"):
        powers(text)


@pytest.mark.parametrize(
    ("name", "unit", "header", "cell", "value"),
    [
        ("power_kw", "kw", "power_w", "4500", 4.5),
        ("power_kw", "kw", "POWER [MW]", "0.002", 2),
        ("temperature_c", "c", "Temperature (°F)", "212", 100),
        ("temperature_c", "c", "temperature ºC", "3 ºC", 3),
        ("temperature_c", "c", "temperature_k", "273.15", 0),
        ("band_c", "delta_c", "band_f", "9", 5),
        ("dwell_min", "min", "dwell_s", "180", 3),
        ("r_c_per_kw", "c_per_kw", "R (K/W)", "0.09", 90),
        ("c_kwh_per_c", "kwh_per_c", "c_kj_per_k", "7200", 2),
        ("price", "eur_mwh", "Price (€/kWh)", "0.1", 100),
    ],
)
def test_a_unit_in_the_header_is_converted(name, unit, header, cell, value):
    table = read_table(upload(f"{header}\n{cell}\n"), [Column(name, "number", unit)])
    assert table.numbers(name).tolist() == pytest.approx([value])


def test_flags_are_read_in_english_and_spanish():
    cells = ["on", "TRUE", "1", "1.0", "Sí", "VERDADERO", "Off", "0", "no", "FALSO", "unknown"]
    table = read_table(upload("\n".join(["is_on", *cells])), [Column("is_on", "flag")])
    np.testing.assert_equal(table.numbers("is_on"), [1] * 6 + [0] * 4 + [NAN])


@pytest.mark.parametrize("cell", ["2", "-1", "0.1", ".1", "1.", "1%", "maybe", "!on"])
def test_a_flag_that_is_neither_is_refused(cell):
    with pytest.raises(TableError, match="neither true nor false"):
        read_table(upload(f"is_on\n{cell}\n"), [Column("is_on", "flag")])


@pytest.mark.parametrize(
    "text",
    [
        *(
            "2026-07-19T16:00:00Z",
            "2026-07-19T18:00+02:00",
            "2026-07-19 18:00:00.000+0200",
            "2026-07-19 16:00 UTC",
        ),
        *(
            "2026-07-19 18:00",
            "2026/07/19 18:00:00",
            "2026-07-19T18",
            "20260719T160000Z",
            "2026-07-19 18:00 CEST",
        ),
        *("19/07/2026 18:00", "19-7-26 18:00", "19.07.2026 18.00", "19/07/2026 6:00 p. m."),
        *(
            "19-jul-2026 18:00",
            "19 de julio de 2026 18:00",
            "Jul 19, 2026 6:00 PM",
            "Sun, 19 Jul 2026 16:00 GMT",
        ),
        *("46222.75", "46222,75", "1784476800", "1784476800000"),
    ],
)
def test_a_time_is_read_in_every_usual_form(text):
    assert times(text) == ["2026-07-19 16:00"]
    assert parse_time(text) == datetime(2026, 7, 19, 16, tzinfo=UTC)


def test_a_time_without_an_offset_is_in_the_given_zone_unless_the_header_says_utc():
    assert times("2026-07-19 18:00", zone=ZoneInfo("Atlantic/Canary")) == ["2026-07-19 17:00"]
    assert times("2026-07-19 18:00", header="Time (UTC)") == ["2026-07-19 18:00"]
    assert times("2026-07-19 24:00Z", "2026-07-19 18:00") == ["2026-07-20 00:00", "2026-07-19 16:00"]


def test_dates_are_day_first_unless_the_column_shows_otherwise():
    assert times("03/04/2026 12:00Z") == ["2026-04-03 12:00"]
    assert times("03/04/2026 12:00Z", "03/14/2026 12:00Z") == ["2026-03-04 12:00", "2026-03-14 12:00"]
    with pytest.raises(TableError, match="day or the month first"):
        times("7/9/2016 23:00", "7/10/2016 0:00")
    with pytest.raises(TableError, match=r"line 3: .*not a date"):
        times("14/03/2026 12:00", "03/14/2026 12:00")


@pytest.mark.parametrize(
    ("local", "utc"),
    [
        ("01:00 02:00 02:00 03:00", "23:00 00:00 01:00 02:00"),
        ("03:00 02:00 02:00 01:00", "02:00 01:00 00:00 23:00"),
        ("02:00 02:30 02:00 02:30", "00:00 00:30 01:00 01:30"),
        ("02:00 02:00 02:30 02:30", "00:00 01:00 00:30 01:30"),
        ("02:41 02:56 02:11", "00:41 00:56 01:11"),
    ],
)
def test_the_hour_that_autumn_repeats_is_told_apart_by_order(local, utc):
    found = times(*(f"2026-10-25 {clock}" for clock in local.split()), series_by=())
    assert [time[-5:] for time in found] == utc.split()


def test_each_series_passes_through_the_repeated_hour_on_its_own():
    text = "time,site\n" + "2026-10-25 02:00,a\n2026-10-25 02:00,b\n" * 2
    assert read_table(upload(text), TIMES, series_by=["site"]).frame["time"].dt.hour.tolist() == [0, 0, 1, 1]


def test_the_repeated_hour_is_refused_where_order_cannot_settle_it():
    with pytest.raises(TableError, match=r"line 3: .*happens twice.*02:00\+02:00 or 2026-10-25 02:00\+01:00"):
        times("2026-10-25 01:00", "2026-10-25 02:00", "2026-10-25 03:00", series_by=())
    with pytest.raises(TableError, match="happens twice"):
        times("2026-10-25 02:00", "2026-10-25 02:00")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2027-03-28 02:15", "does not exist"),
        ("2026-10-25 02:15", "happens twice"),
        *[
            (text, "not a date")
            for text in ("2027-02-29 10:00", "18:00", "2026", "0001-01-01", "2026-07-19 25:00")
        ],
    ],
)
def test_a_time_that_is_not_one_instant_is_refused(text, cause):
    with pytest.raises(TableError, match=f"line 2: .*{cause}"):
        times(text)
    with pytest.raises(InputError, match=cause):
        parse_time(text)
