"""`--column`, `--unit` and `--timezone`, and the awkward files that the general reader is there for."""

import json

import pandas as pd
import pytest

from tests.builders import make_workspace
from tests.pipeline.workspaces import rows
from vbflex.markets.prices.reading import read_prices
from vbflex.store.tables import Price

METAR = ("--column", "time=valid", "--column", "temp_air_c=tmpc", "--timezone", "UTC")


@pytest.mark.parametrize(
    ("name", "time", "price"),
    [
        ("hora_0100_2400", "2026-07-19 00:00+02:00", 60.25),
        ("hora_1_24", "2026-07-19 00:00+02:00", 60.25),
        ("h1q1_long", "2026-07-19 00:15+02:00", 81.5),
        ("hour_2a2b", "2025-10-26 00:00Z", 61),
        ("hour_2a2b", "2025-10-26 01:00Z", 62),
        ("range_prices", "2026-07-19 08:00+02:00", 68.25),
        ("range_prices_day", "2026-07-19 00:00+02:00", 60.25),
    ],
)
def test_an_awkward_file_gives_its_price(reference_data, name, time, price):
    prices = read_prices(reference_data / f"awkward/{name}.csv", series="day_ahead")
    assert prices.get("day_ahead", pd.Timestamp(time).to_pydatetime()) == price


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("utc_in_title", ()),
        ("shelly_header", ()),
        ("temperature_in_c", ()),
        ("range_obs", ()),
        ("meteostat", ("--timezone", "UTC")),
        ("iem_metar", METAR),
    ],
)
def test_an_awkward_file_gives_its_temperature(cli, reference_data, name, flags):
    done = cli(
        "weather",
        "show",
        reference_data / f"awkward/{name}.csv",
        "--at",
        "2026-07-19 15:00",
        "--json",
        *flags,
    )
    assert json.loads(done.stdout)["temp_air_c"] == 32.8


def test_an_import_takes_the_flags(cli, tmp_path):
    workspace = make_workspace(tmp_path)
    (file := tmp_path / "spot.csv").write_text("when,spot\n2026-07-19 16:15,0.0625\n")
    flags = (
        "--column",
        "time=when",
        "--column",
        "day_ahead=spot",
        "--unit",
        "day_ahead=€/kWh",
        "--timezone",
        "utc",
    )
    assert cli("prices", "import", file, "--workspace", tmp_path, *flags).returncode == 0
    assert [(row.start.isoformat(), row.value) for row in rows(workspace, Price)] == [
        ("2026-07-19T16:15:00+00:00", 62.5)
    ]


def test_a_snapshot_takes_the_flags(cli, tmp_path):
    (file := tmp_path / "fleet.csv").write_text(
        "serial,kind,watts,day,clock\n1,fridge,150,2026-07-19,12:00\n"
    )
    named = ("device_id=serial", "rated_power_w=watts", "date=day", "time=clock")
    done = cli("fleet", "check", file, "--json", "--timezone", "UTC", *(f"--column={pair}" for pair in named))
    found = json.loads(done.stdout)
    assert (found["rated_power_kw"], pd.Timestamp(found["measured_at"])) == (
        0.15,
        pd.Timestamp("2026-07-19 12:00Z"),
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--column", "time"), "Write it like --column temp_air_c=Outside"),
        (("--unit", "a=F", "--unit", "a=C"), "--unit gives a twice"),
        (("--timezone", "Madrid"), "not a time zone"),
    ],
)
def test_a_wrong_flag_is_explained(cli, flags, cause):
    done = cli("weather", "show", "any.csv", "--at", "2026-07-19 15:00", *flags)
    assert (done.returncode != 0, cause in done.stderr) == (True, True)
