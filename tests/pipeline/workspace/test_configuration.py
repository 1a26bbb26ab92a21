import re
from importlib.resources import files
from pathlib import Path

import pytest

from vbflex.errors import InputError
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.pipeline.workspace.settings import Settings

EXAMPLE = (files("vbflex.data") / "example.toml").read_text(encoding="utf-8")


def opened(root, text, encoding="utf-8"):
    (root / SETTINGS_FILE).write_bytes(text.encode(encoding))
    return Workspace(root)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[fleet]\nmax_age = 5", "fleet.max_age is not a setting. Did you mean fleet.max_age_min?"),
        ("[clock]\nrisk = 0.1", "Did you mean prediction.risk?"),
        ("[markets.mfrr]\nup_eur_mhw = 150.0", "Did you mean markets.mfrr.up_eur_mwh?"),
        ("[markets.afrr]\ndown_eur_wm = 9.0", "Did you mean markets.afrr.down_eur_mw?"),
        ("[[inbox.layouts]]\nfiles = '*'\ncolums = {}", "Did you mean inbox.layouts.columns?"),
        ("[[inbox.layouts]]\nfiles = '*'\ntimezone = 'Mars'", "write it like UTC"),
        ("[markets.mffr]", "Did you mean markets.mfrr?"),
        ("[programme]\nstep_mw = 0.01", "Did you mean programme.rules.step_mw?"),
        ("[markets.rr]\nstep_mw = 0.01", "Did you mean markets.rr.rules.step_mw?"),
        ("[programme.rules]\nstep_mw = 0.0015", "whole kW"),
        ("programme = true", "Write programme.NAME = VALUE."),
        ("prediction.switches_per_day = 48", "Write prediction.switches_per_day.NAME = VALUE."),
        (
            "prediction.switches_per_day.tank = 48",
            "switches_per_day.tank is 'tank': Input should be 'fridge'",
        ),
        ("_env_file = 'x'", "is not a setting"),
        ("[prediction]\nrisk = 2", "prediction.risk is 2"),
        ("[prediction]\nrisk = nan", "prediction.risk is nan"),
        ("[prediction]\nrisk = 0,02", "line 2"),
        ("[prediction]\ntrials = 5", "262"),
        ("[fleet]\nmax_age_min = true", "fleet.max_age_min is True"),
        ("[markets.mfrr]\nup_eur_mwh = true", "markets.mfrr.up_eur_mwh is True"),
        ("[markets.mfrr]\napproval = “auto”", "straight quotes"),
        ("seed =\xa01", "no-break space"),
        ("[markets.mfrr]\napproval = 'yes'", "'auto' or 'manual'"),
        ("[markets.mfrr]\nup_eur_mwh = 1.234", "whole cents"),
        ("[markets.afrr]\ndirect = true", "no direct activation"),
        ("[markets.afrr.rules]\ncapacity_gate = 16", "markets.afrr.rules.capacity_gate is 16"),
        ("[markets.afrr.rules]\ncapacity_gate = '16:00:30'", "hours and minutes"),
        ("[[sites]]\nname = 'a'\nlatitude = 40", "sites.1.longitude is missing"),
        ("rule_set = 'es-2030'", "es-2023 or es-2026"),
        ("timezone = 'Madrid'", "timezone is 'Madrid'"),
        ("[clock]\nintraday_before_min = 2", "submit_before_min must be less"),
        ("[outbox]\nformats = ['cim']", "provider_eic"),
        ("[serve]\nconsole_port = 4200", "are the same"),
        ("[retention]\nsnapshot_days = 9999999999", "retention.snapshot_days"),
        ("[services]\nwebhook_url = 'hooks.example/s3cret'", "must start with http"),
        ("esios_token = 's3cret'", "VBFLEX_ESIOS_TOKEN"),
        ("[fleet]\ntoken = 's3cret'", "VBFLEX_FLEET_TOKEN"),
        ("database_url = 'postgresql://me:s3cret@[host/db'", "VBFLEX_DATABASE_URL"),
        ("database_url = 'postgresql://me@host/db?password=s3cret'", "VBFLEX_DATABASE_URL"),
    ],
)
def test_a_wrong_setting_is_named_with_its_remedy_and_no_secret(tmp_path, text, said):
    with pytest.raises(InputError, match=re.escape(said)) as caught:
        opened(tmp_path, text)
    assert str(caught.value).startswith(str(tmp_path / SETTINGS_FILE))
    assert ("s3cret" in str(caught.value), "\n" in str(caught.value)) == (False, False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_file_saved_by_another_editor_means_the_same(tmp_path, encoding, line_end):
    text = EXAMPLE.replace('"madrid"', '"Logroño"').replace("\n", line_end)
    assert opened(tmp_path, text, encoding).settings.site_names == ["Logroño"]


def test_a_weather_keyword_may_be_written_in_capitals(tmp_path):
    assert opened(tmp_path, EXAMPLE.replace('"pvgis"', '"PVGIS"')).settings.sites[0].weather == "pvgis"


def test_the_manual_names_every_setting():
    schema, manual = (
        Settings.model_json_schema(),
        (Path(__file__).parents[3] / "docs/configuration.md").read_text("utf-8"),
    )
    assert [
        key
        for model in (schema, *schema["$defs"].values())
        for key in model["properties"]
        if key not in manual
    ] == []


def test_the_environment_overrides_one_setting_and_leaves_its_neighbours(tmp_path, monkeypatch):
    monkeypatch.setenv("VBFLEX_MARKETS__MFRR__APPROVAL", "auto")
    market = opened(tmp_path, "[markets.mfrr]\napproval = 'manual'\nup_eur_mwh = 99").settings.markets.mfrr
    assert (market.approval, market.up_eur_mwh) == ("auto", 99)


def test_a_wrong_value_from_the_environment_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    monkeypatch.setenv("VBFLEX_FLEET__MAX_AGE_MIN", "soon")
    with pytest.raises(InputError, match="VBFLEX_FLEET__MAX_AGE_MIN"):
        opened(tmp_path, "")


def test_the_example_shows_true_defaults(tmp_path):
    # A broker would contradict the fleet's URL.
    shown = opened(tmp_path, re.sub(r"(?m)^# (?!broker|ca_file)(?=\w+ = |\[)", "", EXAMPLE)).settings
    for section in ("timezone", "seed", "intraday_share", "costs", "clock", "serve", "retention", "sites"):
        assert getattr(shown, section) == getattr(Settings(), section)
    assert (
        shown.prediction.model_copy(update={"trials": None, "switches_per_day": {}}) == Settings().prediction
    )
    assert shown.fleet.model_copy(update={"url": None}) == Settings().fleet
