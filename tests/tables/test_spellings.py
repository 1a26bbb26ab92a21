"""Other ways in which files head and write the same times."""

from datetime import date, time

import pytest

from tests.tables.samples import workbook
from tests.tables.test_times import INSTANT, periods, read, table, times, utc
from vbflex.tables import TableError

EVENING = utc("2026-07-19 16:00", "2026-07-19 16:15")


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("timestampUTC", "2026-07-19 16:00", "2026-07-19 16:15"),
        ("Fecha;HoraUTC", "19/07/2026;16:00", "19/07/2026;16:15"),
        ("Hora universal\ntime", "2026-07-19 16:00", "2026-07-19 16:15"),
        ("From 2026-07-19 16:00 to 2026-07-19 16:30 (UTC)\ntime", "2026-07-19 16:00", "2026-07-19 16:15"),
        ("Exportado el 20/07/2026 (UTC)\ntime", "2026-07-19 18:00", "2026-07-19 18:15"),
        ("time;offset", "2026-07-19 16:00;+00:00", "2026-07-19 16:15;+00:00"),
        ("time", "2026-07-19 16:00:00 +0000 UTC", "2026-07-19 16:15:00 +0000 UTC"),
        ("end_time;start_time", "2026-07-19 18:15;2026-07-19 18:00", "2026-07-19 18:30;2026-07-19 18:15"),
        ("date;Delivery Start (CET)", "2026-07-19;2026-07-19 18:00", "2026-07-19;2026-07-19 18:15"),
        ("Start date;Start time", "2026-07-19;18:00", "2026-07-19;18:15"),
        ("Timestamp (end of period)", "2026-07-19 18:15", "2026-07-19 18:30"),
        ("interval", "2026-07-19T16:00Z/2026-07-19T16:15Z", "2026-07-19T16:15Z/2026-07-19T16:30Z"),
        ("Año;Mes;Día;Hora", "2026;7;19;18:00", "2026;7;19;18:15"),
        ("Día;Fecha;Hora", "domingo;19/07/2026;18:00", "domingo;19/07/2026;18:15"),
        ("Fecha;Hora", "20260719;1800", "20260719;1815"),
        ("Fecha;Hora", "19/07/2026;18.00", "19/07/2026;18.15"),
        ("Fecha;Hora", "19/07/2026;18.00-18.15", "19/07/2026;18.15-18.30"),
        ("Fecha;Hora", "19/07/2026;De 18:00h a 18:15h", "19/07/2026;De 18:15h a 18:30h"),
        ("date;period", "2026-07-19;Q73", "2026-07-19;Q74"),
        ("date;time;quarter", "2026-07-19;18:00;3", "2026-07-19;18:15;3"),
    ],
)
def test_each_spelling_gives_the_same_two_quarter_hours(header, first, second):
    assert times(f"{header};price\n{first};1\n{second};2\n") == EVENING


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("date;hour", ["HE19", "HE20"]),
        ("date;time", ["6 PM", "7 PM"]),
        ("date;time;quarter", ["18:00;3", "19:00;3"]),  # the quarter of the year
    ],
)
def test_each_spelling_gives_the_same_two_hours(header, labels):
    assert times(table(header, labels)) == utc("2026-07-19 16:00", "2026-07-19 17:00")


@pytest.mark.parametrize(
    "labels",
    [["02A-03A", "02B-03B"], ["02A:00 - 02B:00", "02B:00 - 03:00"], ["02:00 A", "02:00 B"]],
)
def test_letters_tell_the_repeated_hours_apart_wherever_they_stand(labels):
    found = times(table("Fecha;Hora", labels[::-1], "25/10/2026"))
    assert found == utc("2026-10-25 01:00", "2026-10-25 00:00")


def test_clocks_that_reach_25_count_the_hours_that_pass():
    labels = [f"{hour:02}:00" for hour in range(1, 26)]
    assert times(table("Fecha;Hora (1-25)", labels, "25/10/2026")) == list(periods("2026-10-25", 60))


def test_a_day_cut_short_after_one_of_quarter_hours_is_not_hourly():
    second_day = "".join(f"20/07/2026;{number};1\n" for number in range(1, 25))
    assert times(table("Fecha;Periodo", range(1, 97)) + second_day)[-1:] == utc("2026-07-20 03:45")


def test_a_header_that_says_end_is_obeyed_when_it_is_named_as_the_time():
    text = "hour ending;price\n2026-07-19 19:00;1\n2026-07-19 20:00;2\n"
    assert times(text, columns={"time": "hour ending"}) == utc("2026-07-19 16:00", "2026-07-19 17:00")


def test_a_workbooks_start_date_takes_its_clock():
    rows = [[date(2026, 7, 19), time(18, minute), 1] for minute in (0, 15)]
    assert times(workbook([["Fecha inicio", "Hora inicio", "price"], *rows])) == EVENING


def test_the_relative_humidity_is_not_the_hour():
    found = times(table("Fecha;HR;Hora", ["20;0", "21;1"]), INSTANT)
    assert found == utc("2026-07-18 22:00", "2026-07-18 23:00")


@pytest.mark.parametrize("text", [table("Fecha;N", [1, 2]), "date;price\n2026-07-19;1\n2026-07-20;2\n"])
def test_dates_alone_do_not_pass_for_midnights(text):
    with pytest.raises(TableError, match=r"dates without a time of day.*--column time=HEADER"):
        read(text)


def test_rows_without_their_date_are_named_as_the_cause():
    with pytest.raises(TableError, match=r"line 3: .* lacks a date"):
        read("Fecha;Hora;price\n19/07/2026;1;1\n;2;1\n")


def test_a_zone_under_meta_counts():
    text = '{"meta": {"timezone": "UTC"}, "rows": [{"time": "2026-07-19 16:00", "price": 1}]}'
    assert times(text) == EVENING[:1]
