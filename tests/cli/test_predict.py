import json
import subprocess
import sys
from datetime import UTC, datetime

import pandas as pd
import pytest

import vbflex
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.writing import fleet_csv

START = "2026-07-19T16:00Z"


@pytest.fixture(scope="module")
def fleet_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("fleet") / "fleet.csv"
    path.write_bytes(fleet_csv(generate_fleet(100, 100, 100)))
    return path


def heaters(tmp_path, **columns):
    table = pd.DataFrame(
        {
            "device_id": range(100),
            "kind": "water_heater",
            "noise_c_per_sqrt_min": 0,
            "min_dwell_min": 1,
            "is_on": 0,
            "temperature_c": 48.5,
        }
        | columns
    )
    table.to_csv(tmp_path / "heaters.csv", index=False)
    return vbflex.read_fleet(tmp_path / "heaters.csv")


def test_the_command_and_the_function_agree(cli, fleet_file):
    printed = json.loads(
        cli("predict", fleet_file, "--start", START, "--outdoor", 34, "--periods", 2, "--json").stdout
    )
    table = vbflex.predict(
        vbflex.read_fleet(fleet_file), datetime(2026, 7, 19, 16, tzinfo=UTC), periods=2, weather=34
    )
    assert printed["trials"] == table.attrs["trials"] == 262
    assert list(table.columns) == ["start", "outdoor_c", "baseline_kw", "up_kw", "down_kw"]
    assert [period["start"] for period in printed["periods"]] == [
        "2026-07-19T18:00:00+02:00",
        "2026-07-19T18:15:00+02:00",
    ]
    assert pd.DataFrame(printed["periods"]).drop(columns="start").equals(table.drop(columns="start"))
    assert table.baseline_kw[0] == pytest.approx(100 * (10 / 5 + 26.5 / 120 + 19.5 / 180), abs=0.001)


def test_one_seed_gives_one_result_on_any_number_of_threads(fleet_file, monkeypatch):
    def powers(threads, seed=0):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        return (
            vbflex.predict(vbflex.read_fleet(fleet_file), START, periods=8, weather=34, seed=seed)
            .to_numpy()
            .tolist()
        )

    assert powers(1) == powers(2) == powers(5) != powers(1, seed=1)


def test_noiseless_heaters_in_mid_band_give_their_whole_power_and_full_ones_little(tmp_path):
    baseline_kw = 100 * 26.5 / 120
    middle, full = (
        vbflex.predict(heaters(tmp_path, temperature_c=c), START, 0, weather=20).iloc[0] for c in (48.5, 51.4)
    )
    assert (middle.up_kw, middle.down_kw) == (int(baseline_kw), int(450 - baseline_kw))
    assert full.down_kw < 30


def test_an_unavailable_device_is_outside_the_baseline_and_the_control(tmp_path):
    half = vbflex.predict(heaters(tmp_path, is_available=[True, False] * 50), START, 0, weather=20).iloc[0]
    assert (half.baseline_kw, half.down_kw) == (pytest.approx(50 * 26.5 / 120, abs=0.001), 213)
    none = vbflex.predict(heaters(tmp_path, is_available=False), START, weather=20).iloc[0]
    assert (none.baseline_kw, none.up_kw, none.down_kw) == (0, 0, 0)


def test_the_lead_runs_from_measured_at_unless_it_is_given(tmp_path):
    fleet = heaters(tmp_path, temperature_c=51.4, measured_at="2026-07-19T12:00Z")
    default, long, short = (
        vbflex.predict(fleet, START, lead, weather=20).down_kw[0] for lead in (None, 240, 0)
    )
    assert default == long > 5 * short
    with pytest.raises(vbflex.InputError, match="after the period's start"):
        vbflex.predict(fleet, "2026-07-19T11:00Z", weather=20)


def test_heat_pumps_change_season_at_midnight_in_madrid(fleet_file):
    table = vbflex.predict(
        vbflex.read_fleet(fleet_file), "2026-09-30 23:45", periods=2, weather=8, preset="paper"
    )
    assert table.baseline_kw[1] - table.baseline_kw[0] == pytest.approx(100 * 14 / 7, abs=0.01)


def test_with_a_typical_year_alone_the_output_says_what_observations_would_gain(cli, fleet_file, tmp_path):
    command = ("predict", fleet_file, "--start", START, "--weather", "synthetic")
    blind = cli(*command).stdout
    assert "synthetic Madrid climate" in blind
    assert "With one (--observed), the first period would give about" in blind
    (tmp_path / "seen.csv").write_text(
        "time,temp_air_c\n2026-07-19T15:00Z,36\n2026-07-19T15:30Z,37\n2026-07-19T15:31Z,20\n"
    )
    [seen] = json.loads(cli(*command, "--observed", tmp_path / "seen.csv", "--json").stdout)["periods"]
    assert seen["outdoor_c"] == pytest.approx(37, abs=0.7)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "either --weather FILE or --outdoor"),
        (("--outdoor", 30, "--weather", "synthetic"), "either --weather FILE or --outdoor"),
        (("--outdoor", 95), "outdoor temperature is 95"),
        (("--outdoor", "nan"), "outdoor temperature is nan"),
        (("--outdoor", 30, "--lead", -5), "-5 minutes"),
        (("--outdoor", 30, "--periods", 10**6), "number of periods"),
        (("--weather", "nowhere.csv"), "no such file"),
    ],
)
def test_a_bad_argument_is_named(cli, fleet_file, arguments, cause):
    result = cli("predict", fleet_file, "--start", START, *arguments)
    assert (result.returncode, result.stdout, cause in result.stderr) == (2, "", True)


def test_the_curve_falls_from_one_to_zero_on_both_sides_of_the_baseline(cli, fleet_file, tmp_path):
    command = (fleet_file, "--start", START, "--outdoor", 34, "--json")
    curve = json.loads(cli("curve", *command, "--points", 5, "--out", tmp_path / "curve.svg").stdout)
    [power] = json.loads(cli("predict", *command).stdout)["periods"]
    points = curve["points"]
    assert [point["deviation_kw"] for point in points[4:6]] == [-power["up_kw"], power["down_kw"]]
    assert [points[k]["probability"] for k in (0, 4, 5, 9)] == [0, 1, 1, 0]
    assert all(point["low"] <= point["probability"] <= point["high"] for point in points)
    assert "Consumption minus baseline" in (tmp_path / "curve.svg").read_text()


@pytest.mark.parametrize("arguments", [["--help"], ["predict", "FLEET", "--start", START, "--outdoor", "30"]])
def test_commands_that_run_no_flow_do_not_import_prefect(fleet_file, arguments):
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "vbflex",
        *(str(fleet_file) if a == "FLEET" else a for a in arguments),
    ]
    imported = {
        line.rpartition("|")[2].strip()
        for line in subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    }
    assert "typer" in imported
    assert not imported & {"prefect", "sqlalchemy", "matplotlib"}


@pytest.mark.parametrize("with_pvgis", [False, True])
def test_the_papers_values_are_reproduced(cli, request, tmp_path, with_pvgis):
    year = (
        ("--weather", request.getfixturevalue("reference_data") / "weather/tmy_40.417_-3.704_2005_2014.csv")
        if with_pvgis
        else ()
    )
    result = json.loads(cli("paper", *year, "--out", tmp_path, "--json").stdout)
    published = [
        (5841.8, 0.03),
        (-1138.3, 0.08),
        (5992.6, 0.03),
        (-1296.2, 0.08),
        (3608.0, 0.03),
        (-1482.9, 0.08),
        (-1250.1, 0.08),
    ]
    assert [case["computed_kw"] for case in result["cases"]] == [
        pytest.approx(kw, rel=rel) for kw, rel in published
    ]
    assert [case["outdoor_c"] for case in result["cases"][5:]] == [34.55, 6.27]
    assert 0 < result["max_abs_error_kw"] <= 2.8
    assert [path.read_bytes()[:4] for path in tmp_path.glob("*.png")] == [b"\x89PNG"] * 3


@pytest.mark.parametrize(
    "wrong",
    [{"lead_min": "30"}, {"indoor_c": None}, {"periods": 1.5}, {"weather": "tmy.csv"}, {"preset": "best"}],
)
def test_a_wrong_python_argument_is_an_input_error_that_names_it(fleet_file, wrong):
    with pytest.raises(vbflex.InputError, match=next(iter(wrong))):
        vbflex.predict(vbflex.read_fleet(fleet_file), START, **{"weather": 30} | wrong)
