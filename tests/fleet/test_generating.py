import csv
import io
import json
from datetime import UTC, datetime

import pandas as pd
import pytest

from tests.tables.samples import upload
from vbflex.errors import InputError
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.reading import read_fleet
from vbflex.fleet.snapshot import STATE, Fleet
from vbflex.fleet.writing import fleet_csv
from vbflex.tables import spreadsheet_safe


def test_without_spread_the_devices_are_the_papers():
    fleet = generate_fleet(1, 1, 1)
    assert fleet.parameter("resistance_c_per_kw", False).tolist() == [90, 120, 2]
    assert fleet.parameter("rated_power_kw", False).tolist() == [0.3, 4.5, 5.6]
    assert [fleet.parameter("cop", cooling)[2] for cooling in (False, True)] == [3.5, 2.5]
    assert fleet.devices[["mode", *STATE]].isna().all(axis=None)
    assert (fleet.synthetic, fleet.measured_at) == (True, None)


def test_spread_is_the_relative_half_range_and_every_device_differs():
    devices = generate_fleet(0, 2000, 0, spread=0.2, seed=1).devices
    typical = {
        "resistance_c_per_kw": 120,
        "capacitance_kwh_per_c": 0.4,
        "rated_power_kw": 4.5,
        "half_band_c": 3,
    }
    for name, value in typical.items():
        assert 0.8 <= devices[name].min() / value < 0.81
        assert 1.19 < devices[name].max() / value <= 1.2
    assert not devices.duplicated(list(typical)).any()


def test_a_seed_fixes_each_device_whatever_the_counts():
    small, large, other = (
        set(fleet_csv(generate_fleet(count, count, count, spread=0.2, seed=seed)).splitlines())
        for count, seed in ((2, 0), (5, 0), (2, 1))
    )
    assert small < large
    assert len(small & other) == 1  # the header


@pytest.mark.parametrize(
    ("counts", "options"),
    [
        ((0, 0, 0), {}),
        ((-1, 5, 5), {}),
        ((10_000_000, 1, 0), {}),
        ((1, 1, 1), {"spread": 20}),
        ((1, 1, 1), {"spread": float("nan")}),
        ((1, 1, 1), {"seed": -1}),
    ],
)
def test_an_impossible_request_is_refused(counts, options):
    with pytest.raises(InputError):
        generate_fleet(*counts, **options)


def test_the_widest_generated_fleet_reads_back_the_same_and_synthetic():
    fleet = generate_fleet(300, 300, 300, spread=0.9)
    again = read_fleet(upload(fleet_csv(fleet)))
    pd.testing.assert_frame_equal(again.devices, fleet.devices, check_exact=True)
    assert (again.synthetic, again.warnings) == (True, ())


def test_awkward_ids_and_measured_state_read_back_the_same_and_run_as_no_formula():
    ids = ["=1+1", "'=1+1", "-5", "@a", "+34", '="007"', "007", 'a,"b";c', "#1", "'x", "null", "Total", "ñ"]
    devices = pd.DataFrame(
        {"device_id": ids, "kind": "fridge", "site": ids[:1] * 13, "temperature_c": -1 / 3}
    )
    devices["is_on"], devices["is_available"] = [1, 0, *[None] * 11], [False, *[True] * 12]
    fleet = Fleet.of(devices, datetime(2026, 10, 25, 1, 30, tzinfo=UTC))
    content = fleet_csv(fleet)
    assert [row[0] for row in csv.reader(io.StringIO(content.decode()))][1:] == list(
        map(spreadsheet_safe, ids)
    )
    assert spreadsheet_safe("=1+1") == "'=1+1"
    again = read_fleet(upload(content))
    pd.testing.assert_frame_equal(again.devices, fleet.devices, check_exact=True)
    assert again.measured_at == fleet.measured_at


def test_the_commands_make_and_check_a_fleet(cli, tmp_path):
    path = tmp_path / "fleet.csv"
    assert cli("fleet", "generate", "--spread", 0, "--out", path).returncode == 0
    assert cli("fleet", "generate", "--spread", 0).stdout == path.read_text()
    report = json.loads(cli("fleet", "check", path, "--json").stdout)
    assert (report["devices"], report["rated_power_kw"], report["warnings"]) == (3000, 10_400, [])
    assert "synthetic" in cli("fleet", "check", path).stdout


def test_check_refuses_a_snapshot_from_the_future_with_status_two(cli, tmp_path):
    path = tmp_path / "fleet.csv"
    path.write_text("device_id,kind,measured_at\na,fridge,2199-01-01T00:00Z\n")
    result = cli("fleet", "check", path, "--json")
    assert (result.returncode, result.stdout) == (2, "")
    assert "in the future" in result.stderr
