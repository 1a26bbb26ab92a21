"""Activation histories as spreadsheets and market sites write them."""

import re
from datetime import UTC, datetime

import numpy as np
import pytest

from vbflex.markets.reserve_use import read_reserve_use
from vbflex.tables import TableError, Upload

HEADER = "time,afrr_up,afrr_down"


def read(*lines):
    return read_reserve_use(Upload("used.csv", "\n".join([*lines, ""]).encode()))


@pytest.mark.parametrize("cell", ["", "NaN", "N/A"])
def test_an_hour_without_a_share_is_a_gap(cell):
    use = read(HEADER, "2018-01-01 00:00,0.1,0.2", f"2018-01-01 01:00,{cell},0.9", "2018-01-01 02:00,0.3,0")
    np.testing.assert_equal(use.shares, [[0.1, 0.2], [np.nan, np.nan], [0.3, 0]])
    assert "1 hour" in use.warnings[0]


def test_the_hour_that_autumn_repeats_is_told_apart_by_order():
    use = read(HEADER, *(f"2018-10-28 0{hour}:00,0.{k},0" for k, hour in enumerate((1, 2, 2, 3))))
    assert (use.first, use.shares[:, 0].tolist()) == (
        datetime(2018, 10, 27, 23, tzinfo=UTC),
        [0, 0.1, 0.2, 0.3],
    )


@pytest.mark.parametrize("cells", ["12,30", "12%,30 %"])
def test_percentages_are_read_where_the_header_says_so(cells):
    assert read("time,afrr_up_pct,afrr_down (%)", f"2018-01-01 00:00,{cells}").shares.tolist() == [
        [0.12, 0.3]
    ]


def test_a_repeated_row_counts_once_in_its_hour():
    use = read(HEADER, *["2018-01-01 00:00,0.1,0"] * 2, "2018-01-01 00:30,0.4,0")
    assert use.shares.tolist() == [[0.25, 0]]


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ([HEADER, "2018-01-01 00:00,12,0"], "name the column afrr_up_pct"),
        ([HEADER, "2018-01-01 00:00,12%,0"], "its unit in the header"),
        ([HEADER, "2018-01-01 00:00,0,-0.3"], "without a sign"),
        ([HEADER, "2018-01-01 00:00,0.1,"], "no row has both"),
        ([HEADER, "2018-01-01 00:00,0.1,0", "2018-01-01 00:00,0.2,0"], "00:00+01:00 is also on line 2"),
        (
            ["fecha;hora;afrr_up;afrr_down", "13/01/2018;1;0,1;0", "13/01/2018;2;0,2;0"],
            "'hora' numbers the hours",
        ),
    ],
)
def test_a_refusal_names_its_remedy(lines, said):
    with pytest.raises(TableError, match=re.escape(said)):
        read(*lines)


@pytest.mark.parametrize(
    "lines",
    [
        ["date,hour,afrr_up,afrr_down", "2018-01-01 18:00,19,0.1,0"],
        ["datetime,date,hour,afrr_up,afrr_down", "2018-01-01 18:00,2018-01-01,19,0.1,0"],
    ],
)
def test_numbered_hours_beside_a_whole_time_are_ignored(lines):
    assert read(*lines).first == datetime(2018, 1, 1, 17, tzinfo=UTC)
