"""Ranges, numbered periods and stamps of ends, and the zone wherever a file states it."""

from datetime import time, timedelta

import pandas as pd
import pytest

from tests.tables.samples import upload, workbook
from vbflex.tables import Column, Layout, TableError, read_table, with_layout
from vbflex.tables.columns import PERIOD_START, TIME_ALIASES

PRICE = Column("price", "number", "eur_mwh")
INSTANT = Column("time", "time", aliases=TIME_ALIASES, required=True)
DAYS = {"ordinary": "2026-07-19", "spring": "2026-03-29", "autumn": "2026-10-25"}


def read(content, column=PERIOD_START, **layout):
    source = with_layout(upload(content), Layout(**layout))
    return read_table(source, (column, Column("site", "text"), PRICE), series_by=("site",))


def times(content, column=PERIOD_START, **layout):
    return read(content, column, **layout).frame["time"].tolist()


def utc(*texts):
    return [pd.Timestamp(text, tz="UTC") for text in texts]


def periods(day, step_min):
    midnight = pd.Timestamp(day, tz="Europe/Madrid")
    return pd.date_range(midnight, midnight + pd.DateOffset(days=1), freq=f"{step_min}min", inclusive="left")


def table(header, labels, day="19/07/2026"):
    return f"{header};price\n" + "".join(f"{day};{label};1\n" for label in labels)


def lettered(start):
    repeated = start.hour == 2 and start.strftime("%F") == DAYS["autumn"]
    return "AB"[start.fold] if repeated else ""


def stamp(minute):
    return f"{minute // 60:02}:{minute % 60:02}"


def minute_of(start):
    return 60 * start.hour + start.minute


# For each way of writing a day: its header, its step, and the label of the nth period, from its start and its end.
WAYS = {
    "hours from 1": ("Fecha;Hora", 60, lambda n, start, end: n),
    "hours from 0 by the clock": ("date;hour", 60, lambda n, start, end: start.hour),
    "hours from 1 by the clock": ("date;hour", 60, lambda n, start, end: start.hour + 1),
    "hours from 0 with letters": ("date;hour", 60, lambda n, start, end: f"{start.hour}{lettered(start)}"),
    "hours from 1 with letters": (
        "date;hour",
        60,
        lambda n, start, end: f"{start.hour + 1}{lettered(start)}",
    ),
    "hours by their ends": ("date;Hour ending", 60, lambda n, start, end: end.hour or 24),
    "ends with letters": ("date;hour", 60, lambda n, start, end: f"{end.hour or 24}{lettered(end)}"),
    "H1": ("Día;Periodo", 60, lambda n, start, end: f"H{n:02}"),
    "hourly periods": ("Fecha;Periodo", 60, lambda n, start, end: n),
    "periods": ("Fecha;Periodo", 15, lambda n, start, end: n),
    "periods headed as hours": ("Fecha;Hora", 15, lambda n, start, end: n),
    "periods from 0": ("date;period", 15, lambda n, start, end: n - 1),
    "H1Q1": ("Fecha;Periodo", 15, lambda n, start, end: f"H{(n + 3) // 4}Q{(n - 1) % 4 + 1}"),
    "hour and quarter": ("Fecha;Hora;Cuarto", 15, lambda n, start, end: f"{(n + 3) // 4};{(n - 1) % 4 + 1}"),
    "hour and period": ("Fecha;Hora;Periodo", 15, lambda n, start, end: f"{(n + 3) // 4};{n}"),
    "hour and tariff": ("Fecha;Hora;Periodo", 60, lambda n, start, end: f"{n};{1 + n // 9}"),
    "hour and minute": ("date;hour;minute", 15, lambda n, start, end: f"{start.hour};{start.minute}"),
    "letters": ("date;time", 15, lambda n, start, end: f"{start.hour}{lettered(start)}:{start:%M}"),
    "ranges": ("Fecha;Hora", 15, lambda n, start, end: f"{start:%H:%M}-{end:%H:%M}"),
    "spaced ranges": ("Fecha;Periodo", 60, lambda n, start, end: f"{start:%H:%M} – {end:%H:%M}"),
    "ranges of hours": ("Fecha;Hora", 60, lambda n, start, end: f"{start:%H}-{end:%H}"),
    "both ends": ("Fecha;Hora inicio;Hora fin", 15, lambda n, start, end: f"{start:%H:%M};{end:%H:%M}"),
    "hourly ends": ("date;time", 60, lambda n, start, end: stamp(minute_of(end) or 1440)),
    "ends": ("date;time", 15, lambda n, start, end: stamp(minute_of(end) or 1440)),
    "ends by the clock before": ("date;time", 15, lambda n, start, end: stamp(minute_of(start) + 15)),
    "ends that close with 00:00": ("date;time", 60, lambda n, start, end: f"{end:%H:%M}"),
}


@pytest.mark.parametrize("day", ["ordinary", "spring", "autumn"])
@pytest.mark.parametrize("way", WAYS)
def test_every_period_of_a_day_lands_on_its_own_start(way, day):
    header, step_min, label = WAYS[way]
    starts = periods(DAYS[day], step_min)
    labels = [label(n, start, start + pd.Timedelta(minutes=step_min)) for n, start in enumerate(starts, 1)]
    assert times(table(header, labels, DAYS[day])) == starts.tolist()


def test_a_file_may_span_the_change_from_hours_to_quarter_hours():
    rows = [
        f"{day};{n};1\n"
        for day, count in (("2025-09-30", 24), ("2025-10-01", 96))
        for n in range(1, count + 1)
    ]
    assert times("date;period;price\n" + "".join(rows)) == [
        *periods("2025-09-30", 60),
        *periods("2025-10-01", 15),
    ]


@pytest.mark.parametrize(
    "cells",
    [
        ("2026-07-19 08:00-08:15", "2026-07-19 08:15-08:30"),
        ("2026-07-19T08:00-08:15", "2026-07-19T08:15-08:30"),
        ("19.07.2026 08:00 - 19.07.2026 08:15", "19.07.2026 08:15 - 19.07.2026 08:30"),
        ("2026-07-19T06:00Z/2026-07-19T06:15Z", "2026-07-19T06:15Z/2026-07-19T06:30Z"),
        ("2026-07-19 06:00-06:15 UTC", "2026-07-19 06:15-06:30 UTC"),
        ("19/07/2026 H9Q1", "19/07/2026 H9Q2"),
        ("2026-07-19 01:00-05:00", "2026-07-19 01:15-05:00"),
        ("2026-07-19T02:00:00-04:00", "2026-07-19T02:15:00-04:00"),
    ],
)
def test_a_range_is_told_from_an_offset(cells):
    assert times("time\n" + "\n".join(cells)) == utc("2026-07-19 06:00", "2026-07-19 06:15")


def test_an_offset_stays_one_where_it_happens_to_follow_the_clock():
    assert times("time\n2026-07-19 04:00-05:00\n2026-07-19 05:00-05:00") == utc(
        "2026-07-19 09:00", "2026-07-19 10:00"
    )


def test_a_spreadsheet_keeps_24_00_as_a_whole_day():
    rows = [["date", "time"], ["2026-07-19", time(23)], ["2026-07-19", timedelta(days=1)]]
    assert times(workbook(rows)) == utc("2026-07-19 20:00", "2026-07-19 21:00")


@pytest.mark.parametrize("labels", [("23:00", "24:00"), (23, 24)])
def test_a_reading_is_of_its_instant_and_is_not_moved(labels):
    assert times(table("date;hour", labels), INSTANT) == utc("2026-07-19 21:00", "2026-07-19 22:00")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table("Fecha;Hora", [8, 9]), "may count from 0 or from 1. Give --column start='Hora'"),
        (table("Fecha;Periodo", [1, 2]), "periods of unknown length"),
        (table("Fecha;Periodo", range(1, 49)), "periods of unknown length"),
        (table("Fecha;Hora", range(1, 26)), "line 26: .* not a period of that day"),
        (table("Fecha;Hora", [24, "x"]), "line 3: .* not an hour or a period"),
        (table("Fecha;Hora", ["0,75"]), "not an hour or a period"),
        (table("Fecha;Hora", [24], day=""), "lacks a date"),
        (table("Fecha;Hora", ["24:00"]), "end of a period of unknown length"),
        (table("Fecha;Hora", range(1, 25), DAYS["autumn"]), "that day is not complete"),
        (table("Fecha;Hora", ["2A:00"]), "do not repeat that hour"),
        ("time\n2026-07-19 08:00-09:00", "could be a range or have an offset"),
        ("time,tz\n2026-07-19 08:00,Mars", "in the zone 'Mars', which is not a time zone"),
    ],
)
def test_times_that_could_mean_two_things_are_refused(content, cause):
    with pytest.raises(TableError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("name", "first"), [("start", "06:00"), ("end", "05:00"), ("quarter", "2026-07-18 23:45")]
)
def test_the_user_can_say_how_periods_are_numbered(name, first):
    found = times(table("Fecha;Hora", [8, 9]), columns={name: "Hora"})
    assert found[:1] == utc(first if " " in first else f"2026-07-19 {first}")


def test_stamps_that_may_be_ends_are_questioned_and_can_be_named_as_ends():
    content = "time\n" + "\n".join(f"{t + pd.Timedelta(hours=1):%F %R}" for t in periods("2026-07-19", 60))
    assert "give --column end='time'" in read(content).notes[0]
    assert times(content, columns={"end": "time"}) == periods("2026-07-19", 60).tolist()
    assert times(f"Hour ending\n{content}") == periods("2026-07-19", 60).tolist()


@pytest.mark.parametrize(
    ("content", "hour"),
    [
        ("Date/time UTC\n2026-07-19 12:00", 12),
        ("utc_timestamp\n2026-07-19 12:00", 12),
        ('"Date Time, GMT+01:00"\n2026-07-19 12:00', 11),
        ("Time (Atlantic/Canary)\n2026-07-19 12:00", 11),
        ("Time (CET)\n2026-07-19 12:00", 10),
        ("Date (UTC),Time\n2026-07-19,12:00", 12),
        ("Fecha;Hora UTC\n2026-07-19;12:00", 12),
        ("All times are UTC\n\ntime\n2026-07-19 12:00", 12),
        ("Time zone,GMT+1\ntime,price\n2026-07-19 12:00,1", 11),
        ("time,price\n2026-07-19 12:00,1\n# times in UTC", 12),
        ("Local time (UTC+1)\ntime,price\n2026-07-19 12:00,1", 10),
        ("Hora local, no UTC\ntime,price\n2026-07-19 12:00,1", 10),
        ("Time zone: +01:00\ntime\n2026-07-19 12:00", 11),
        ("(UTC+01:00) Brussels, Copenhagen, Madrid, Paris\ntime\n2026-07-19 12:00", 10),
        ("Exported 2026-07-20 08:00 UTC\ntime\n2026-07-19 12:00", 10),
        ("Times are UTC\ntime\n2026-07-19 12:00+02:00", 10),
        ("time,timezone\n2026-07-19 12:00,UTC", 12),
        ("time,zone\n2026-07-19 12:00,UTC", 12),
        ("time,zone\n2026-07-19 12:00,West", 10),
        ("time,utc_offset\n2026-07-19 12:00,1", 11),
        ("time,utc_offset_seconds\n2026-07-19 12:00,3600", 11),
        ("time_utc,timezone\n2026-07-19 12:00,Europe/Madrid", 12),
        ("time,timezone\n2026-07-19T12:00Z,anything", 12),
        ('{"timezone": "UTC", "rows": [{"time": "2026-07-19 12:00", "price": 1}]}', 12),
    ],
)
def test_a_stated_zone_is_obeyed(content, hour):
    assert times(content) == utc(f"2026-07-19 {hour}:00")


@pytest.mark.parametrize(
    "content",
    [
        "date,time,period\n2026-07-19,2026-07-19 18:00,3",
        "date,hour,start\n2026-07-19,19,2026-07-19 18:00",
        "date,hour\n1784476800,3",
        "fecha,periodo\n19/07/2026 18:00,3",
    ],
)
def test_a_whole_time_needs_no_number_beside_it(content):
    assert times(content) == utc("2026-07-19 16:00")


def test_each_row_may_have_its_own_zone():
    content = "time,tz\n2026-10-25 02:00,CET\n2026-10-25 02:00,CEST\n2026-10-25 12:00,Atlantic/Canary"
    assert times(content) == utc("2026-10-25 01:00", "2026-10-25 00:00", "2026-10-25 12:00")
