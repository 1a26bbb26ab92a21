"""Whatever a file holds, a reader gives a result or an InputError: never another error, nor a warning."""

import csv
import io
import json
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.tables.samples import upload, workbook
from vbflex.errors import InputError
from vbflex.fleet.columns import FLEET_COLUMNS
from vbflex.fleet.reading import read_fleet
from vbflex.markets.prices.reading import read_prices
from vbflex.tables import Column, parse_time, read_table
from vbflex.weather.reading import read_observations, read_weather

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    max_examples=int(os.environ.get("VBFLEX_EXAMPLES", 100)),
)

EVERYTHING = pd.DataFrame(
    {
        "device_id": ["a", "b"],
        "kind": ["fridge", "termo"],
        "temperature_c": [2.5, 48.0],
        "time": ["2026-10-25 02:00", "2026-10-25 02:00"],
        "day_ahead": [1.125, -3],
    }
)
ROWS = [{"value": 1.5, "datetime": f"2026-07-19T0{hour}:00:00+02:00", "geo_id": 3} for hour in (0, 1)]
SEEDS = [
    b"device_id;kind;rated_power_w;measured_at\n007;nevera;1.300,5;19/07/2026 18:00\nb;termo;-4500;\n",
    b"Latitude (decimal degrees): 4\nmonth,year\ntime(UTC),T2m\n20140101:0000,6.1\n\nT2m: air\n",
    b"LOCATION,a,-,b,c,d,40,-3,1.0,582\nDATA PERIODS,1\n1989,1,1,1,60,?,4.4,0\n1989,2,29,24,60,?,4.4,0\n",
    b'[{"utc_offset_seconds": 3600, "hourly": {"time": ["2026-03-02T00:00"], "temperature_2m": [3.2]}}]',
    b"id;name;geoid;value;datetime\n600;Precio;3;5;2026-07-19T00:00:00+02:00\n",
    json.dumps({"indicator": {"id": 600, "tiempo": [{"name": "Hora"}], "values": ROWS}}).encode(),
    EVERYTHING.to_csv(index=False).encode(),
    EVERYTHING.to_json(orient="records").encode(),
    EVERYTHING.to_parquet(compression=None),
    workbook([list(EVERYTHING), *EVERYTHING.to_numpy().tolist()]),
]
HEADERS = [column.name for column in FLEET_COLUMNS] + [
    "time",
    "temp_air_f",
    "series",
    "price",
    "Date",
    "id",
    "",
]
CELLS = st.one_of(
    st.sampled_from(
        [
            *(
                "",
                "0",
                "1",
                "-1",
                "2.5",
                "1,234",
                "1.234",
                "1e308",
                "-1e308",
                "nan",
                "inf",
                "-127",
                "W",
                "Total",
            ),
            *(
                "fridge",
                "heat_pump",
                "cool",
                "day_ahead",
                "18:00",
                "1900-01-01",
                "2199-12-31 24:00",
                '"',
                "=1",
            ),
            *("2026-10-25 02:00", "2027-03-28 02:15", "3/4/2026", "2026-07-19T00:00Z", "46222.75", "# x"),
        ]
    ),
    st.text(max_size=6),
)
JSON_KEYS = st.sampled_from([*HEADERS, "indicator", "values", "value", "hourly", "columns", "data", "0"])


def read_every_way(content):
    for read in (read_fleet, read_weather, read_observations, read_prices):
        try:
            result = read(upload(content))
        except InputError as error:
            assert str(error).startswith("table.csv")
            assert "\x1b" not in str(error)
            continue
        if read is read_fleet:
            assert result.devices["device_id"].is_unique
            assert result.devices["kind"].notna().all()
            assert (result.parameter("rated_power_kw", False) > 0).all()
        elif read is read_weather:
            assert np.isfinite(result.temp_air_c).all()
            assert (np.diff(result.epoch_s) > 0).all()
        elif read is read_prices:
            assert all(np.isfinite(list(prices.values())).all() for prices in result.values.values())


@seeded
@given(
    st.sampled_from([b"", b"\xff\xfe", b"PK\x03\x04", b"PAR1\x15", b'[{"', b"sep=;\n"]),
    st.binary(max_size=60),
)
def test_random_bytes_give_a_result_or_a_clear_error(start, rest):
    read_every_way(start + rest)


@seeded
@given(st.sampled_from(SEEDS), st.data())
def test_damaged_files_give_a_result_or_a_clear_error(seed, data):
    content = bytearray(seed)
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(content)))
        patch = data.draw(
            st.binary(max_size=2) | CELLS.map(str.encode) | st.sampled_from([b",", b"\n", b";"])
        )
        content[at : at + data.draw(st.sampled_from([0, len(patch), 5, 30]))] = patch
    read_every_way(bytes(content))


@seeded
@given(
    st.sampled_from([["device_id", "kind"], ["time", "temp_air_c"], ["time", "series", "price"]]),
    st.lists(st.sampled_from(HEADERS), max_size=3),
    st.lists(st.lists(CELLS, max_size=6), max_size=5),
    st.sampled_from(",;\t"),
)
def test_tables_of_awkward_cells_give_a_result_or_a_clear_error(required, others, rows, delimiter):
    read_every_way("\n".join(delimiter.join(row) for row in [required + others, *rows]))


@seeded
@given(
    st.recursive(
        CELLS | st.none() | st.booleans() | st.floats(),
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(JSON_KEYS, inner, max_size=4),
        max_leaves=12,
    )
)
def test_any_json_gives_a_result_or_a_clear_error(document):
    read_every_way(json.dumps(document))


@seeded
@given(st.text("0123456789-/:.+ TZapm", max_size=24) | st.text(max_size=10))
def test_any_typed_time_is_an_instant_or_a_clear_error(text):
    try:
        assert parse_time(text).utcoffset().total_seconds() == 0
    except InputError as error:
        assert str(error).startswith("The time is")


@seeded
@given(
    st.lists(st.tuples(st.text('ab,;" ñ', max_size=5), st.floats(-1e9, 1e9)), min_size=1, max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from(["", "\nEnd of the report\n"]),
)
def test_what_the_csv_module_writes_is_read_back_with_or_without_ragged_lines(rows, delimiter, footer):
    text = io.StringIO()
    written = [(f"<{name}>", f"{value:.17e}") for name, value in rows]
    csv.writer(text, delimiter=delimiter).writerows([("name", "value"), *written])
    table = read_table(upload(text.getvalue() + footer), [Column("name", "text"), Column("value", "number")])
    assert table.frame.to_numpy().tolist() == [[f"<{name}>", value] for name, value in rows]
