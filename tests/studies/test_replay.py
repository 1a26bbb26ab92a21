"""A small fleet through one real day."""

import csv
import json
import re
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from tests.pipeline.worlds import rows
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.writing import fleet_csv
from vbflex.markets.prices.reading import read_prices
from vbflex.markets.reserve_use import read_reserve_use
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.store.tables import Bid, Nomination
from vbflex.studies.replay.service import Replay
from vbflex.weather.reading import read_weather

DAY, FLEET = date(2018, 7, 10), generate_fleet(60, 60, 30, spread=0.2)
SETTINGS = """
prediction = { risk = 0.14, trials = 35 }
programme = { enabled = true, rules.step_mw = 0.001 }
markets.afrr = { down_eur_mw = 3.0, rules = { minimum_mw = 0.005, step_mw = 0.005 } }
"""


@pytest.fixture
def files(tmp_path, reference_data):
    (tmp_path / "fleet.csv").write_bytes(fleet_csv(FLEET))
    (tmp_path / "desk").mkdir()
    (tmp_path / "desk" / SETTINGS_FILE).write_text(SETTINGS)
    return {
        "--weather": reference_data / "weather/tmy_40.417_-3.704_2005_2014.csv",
        "--observed": reference_data / "weather/barajas_observed_2018.csv",
        "--prices": reference_data / "prices/es_afrr_hourly_2017_2018.csv",
        "--activations": reference_data / "prices/es_afrr_used_2017_2018.csv",
        "--workspace": tmp_path / "desk",
        "--out": tmp_path / "out",
        "--from": DAY,
        "--to": DAY,
    }


def run(cli, tmp_path, files):
    return cli("replay", tmp_path / "fleet.csv", *(part for pair in files.items() for part in pair), "--json")


@pytest.mark.long
def test_a_day_is_replayed_and_its_figures_agree_with_its_minutes(cli, tmp_path, files, monkeypatch):
    monkeypatch.setattr("vbflex.waiting._FIRST_S", 0.1)
    result = run(cli, tmp_path, files)
    found, minutes = json.loads(result.stdout), list(csv.DictReader((files["--out"] / "minutes.csv").open()))
    programme, request, consumed = (
        np.array([float(row[f"{name}_kw"]) for row in minutes]).reshape(96, 15)
        for name in ("programme", "request", "consumption")
    )
    assert found["called_periods"] == request.any(axis=1).sum()
    assert found["delivered_periods"] >= 0.86 * found["called_periods"]
    assert found["called_mwh"] == pytest.approx(np.abs(request).sum() / 60_000, abs=0.001)
    assert found["imbalance_mwh"] == pytest.approx(
        np.abs((consumed - programme - request).sum(axis=1)).sum() / 60_000, abs=0.001
    )
    assert found["imbalance_mwh"] < 0.1 * found["called_mwh"]
    assert found["profit_eur"] == pytest.approx(sum(found["cash_eur"].values()))
    assert 2 < found["cash_eur"]["capacity"] / sum(found["capacity_mw_periods"].values()) < 5

    prices, starts = (
        read_prices(files["--prices"]),
        [datetime.fromisoformat(row["time"]) for row in minutes[::15]],
    )
    cleared = [prices.get("afrr_capacity_down", start) >= 3 for start in starts]
    assert sum(cleared) / 4 < found["called_periods"] <= sum(cleared) < 96
    assert not (request > 0)[np.logical_not(cleared)].any()
    page = (files["--out"] / "replay.html").read_text()
    assert (page.count("data:image/svg+xml"), "minute signals are synthetic" in page) == (2, True)
    assert "Nothing is bid in mfrr" in " ".join(found["notes"])
    assert re.search(r"Replaying: [1-9]\d%, \d+ s so far", result.stderr)
    assert [path.name for path in files["--workspace"].iterdir()] == [SETTINGS_FILE]


def test_what_comes_after_a_decision_does_not_change_it(tmp_path, files):
    """From 15:00 on the day before, which is when the capacity bids are made, all is different."""
    decided = datetime(2018, 7, 9, 13, tzinfo=UTC)
    observed, prices, use = (
        read_weather(files["--observed"]),
        read_prices(files["--prices"]),
        read_reserve_use(files["--activations"]),
    )
    real = Replay(
        FLEET,
        str(files["--weather"]),
        observed,
        prices,
        use,
        Workspace(files["--workspace"]).settings,
        DAY,
        DAY,
    )
    known_until = dict.fromkeys(prices.values, decided) | {
        "day_ahead": real.end
    }  # which is published at 13:00
    other = replace(
        real,
        observed=replace(
            observed, temp_air_c=observed.temp_air_c + 6 * (observed.epoch_s > decided.timestamp())
        ),
        prices=replace(
            prices,
            values={
                series: {
                    at: eur + 30 * (at >= known_until[series]) * (at.hour % 2) for at, eur in values.items()
                }
                for series, values in prices.values.items()
            },
        ),
        use=replace(use, shares=np.vstack([use.until(decided).shares, np.full((72, 2), 0.5)])),
    )

    class EnoughError(Exception):
        pass

    def stop_after_the_evening(done, _total):
        if done > 32:
            raise EnoughError

    def decisions(replay, folder):
        folder.mkdir()
        with pytest.raises(EnoughError):
            replay.play(folder, stop_after_the_evening)
        made = [
            *rows(Workspace(folder, real.settings), Bid),
            *rows(Workspace(folder, real.settings), Nomination),
        ]
        terms = {
            "id",
            "start",
            "revision",
            "guaranteed_kw",
            "price",
            "baseline_kw",
            "programme_kw",
            "forecast_kw",
        }
        return [
            [row.model_dump(include=terms) for row in made if (row.created_at > decided) == late]
            for late in (False, True)
        ]

    (before, after), (other_before, other_after) = (
        decisions(real, tmp_path / "real"),
        decisions(other, tmp_path / "other"),
    )
    assert sum(row.get("guaranteed_kw", 0) > 0 for row in before) > 48
    assert before == other_before
    assert after != other_after


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"--to": "2018-09-03"}, "has no temperature near 2018-09-01"),
        ({"--from": DAY + timedelta(days=1)}, "after --to"),
        ({"--weather": "--observed"}, "would learn the future"),
        ({"--prices": "--activations"}, "there is no column price"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(cli, tmp_path, files, changes, said):
    result = run(cli, tmp_path, files | {flag: files.get(value, value) for flag, value in changes.items()})
    assert (result.returncode, said in result.stderr, files["--out"].exists()) == (2, True, False), (
        result.stderr
    )
