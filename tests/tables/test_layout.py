"""Units wherever a file states them, and what a user says of a file's columns, units and zone."""

from datetime import UTC

import pandas as pd
import pytest

from tests.tables.samples import upload, workbook
from vbflex.tables import Column, Layout, TableError, read_table, with_layout

COLUMNS = (
    Column("temperature_c", "number", "c", ("temp",), required=True, gaps=True),
    Column("power_kw", "number", "kw"),
    Column("time", "time"),
)


def read(content, **layout):
    return read_table(with_layout(upload(content), Layout(**layout)), COLUMNS)


@pytest.mark.parametrize(
    "content",
    [
        "temperature in °F\n50",
        "temperature,unit\n50,°F",
        "temperature,power,unit\n50,1,F",
        "temperature,power,temperature_unit,Unit of measurement\n50,1,Fahrenheit,W",
        "Temperatures in °F\ntemperature\n50",
        "Unit:,F\ntemperature,power\n50,1",
        "Boiler room (degrees in Fahrenheit)\ntemperature\n50",
        '{"unit": "°F", "rows": [{"temperature": 50, "power": 1}]}',
        "Alarm above 90 °F\ntemperature\n10",
        "Block (F)\ntemperature\n10",
        "Temperatures in °F\ntemperature_c\n10",
        "temperature,unit\n10,F\n10,A\n10,B\n10,D",
    ],
)
def test_a_stated_unit_is_obeyed_and_nothing_else_is_taken_for_one(content):
    assert read(content).numbers("temperature_c")[0] == 10


def test_each_row_may_have_its_own_unit():
    table = read("temp,unit\n50,°F\n10,°C\n283.15,K\n10,")
    assert (table.numbers("temperature_c").tolist(), table.notes) == (pytest.approx([10] * 4), [])


def test_a_column_that_contradicts_the_header_is_named():
    assert "the column 'unit' gives another" in read("temperature_c,unit\n10,F").notes[0]


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        ("tmpf\n50", {"columns": {"temperature_f": "tmpf"}}),
        ("tmpf\n50", {"columns": {"temperature_c": "TMPF"}, "units": {"temperature_c": "°F"}}),
        ("Probe 1 (°F)\n50", {"columns": {"temperature_c": "Probe 1 (°F)"}}),
        ("probe,unit\n50,F", {"columns": {"temperature_c": "probe"}}),
        ("temperature_c\n50", {"units": {"temperature_c": "F"}}),
        ("temperature_c,probe\n99,10", {"columns": {"temperature_c": "probe"}}),
        ("x,x\n99,10", {"columns": {"temperature_c": "2"}}),
        ("A title\nx;y\n99;10,0", {"columns": {"temperature_c": "y"}}),
        (workbook([["A title"], ["x", "y"], [99, 10]]), {"columns": {"temperature_c": "y"}}),
    ],
    ids=range(9),
)
def test_a_user_names_a_column_and_its_unit(content, layout):
    assert read(content, **layout).numbers("temperature_c").tolist() == [10]


@pytest.mark.parametrize(
    ("header", "layout"),
    [("valid", {"timezone": UTC}), ("valid (CET)", {"timezone": UTC}), ("valid (UTC)", {})],
)
def test_a_user_names_the_time_and_its_zone(header, layout):
    table = read(f"time,{header},temp\nx,2026-07-19 12:00,1", columns={"time": header}, **layout)
    assert table.frame["time"].tolist() == [pd.Timestamp("2026-07-19 12:00Z")]
    assert table.notes == ["Ignored the column 'time'."]


@pytest.mark.parametrize(
    ("content", "layout", "cause"),
    [
        ("probe\n1", {}, "give --column temperature_c=HEADER"),
        ("probe\n1", {"columns": {"temperature_c": "prob"}}, "no header 'prob' to take as temperature_c"),
        ("probe\n1", {"columns": {"heat": "probe"}}, "'heat' is not a column of such a file"),
        ("probe\nx", {"columns": {"temperature_c": "probe"}}, "line 2: probe is 'x'"),
        ("x,x\n1,1", {"columns": {"temperature_c": "x"}}, "several columns are headed 'x'"),
        ("x\n1", {"columns": {"temperature_c": "x", "power_kw": "x"}}, "named for two columns"),
        ("x (kW)\n1", {"columns": {"temperature_c": "x (kW)"}}, "cannot be converted"),
        ("temp\n1", {"units": {"temperature_c": "W"}}, "'W' is not a unit of temperature_c"),
        ("temp\n1", {"units": {"power_kw": "W"}}, "no column 'power_kw' of this file takes a unit"),
        ("temp,unit\n1,C\n2,kW", {}, "line 3: temp is '2', in the unit 'kW'"),
    ],
)
def test_a_wrong_name_or_unit_is_refused_with_its_cause(content, layout, cause):
    with pytest.raises(TableError, match=cause):
        read(content, **layout)
