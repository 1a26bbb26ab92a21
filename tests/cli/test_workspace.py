import doctest
import importlib
import json
import pkgutil
import re
from importlib.metadata import version
from pathlib import Path

import pytest
import typer

import vbflex
from tests.builders import NOW, add_bid, make_workspace
from vbflex.cli.app import app
from vbflex.markets.terms import Direction


def test_the_papers_deviation_becomes_up_1_mw_wherever_bids_are_shown(cli, tmp_path):
    workspace, deviation_kw = make_workspace(tmp_path), -1482.9
    [direction] = [direction for direction in Direction if direction.sign * deviation_kw > 0]
    volume_mw = workspace.rules["mfrr"].volume_mw(abs(deviation_kw))
    bid = add_bid(workspace, direction=direction, guaranteed_kw=abs(deviation_kw), volume_mw=volume_mw)
    with workspace.database.reading() as session:
        assert session.connection().exec_driver_sql("SELECT direction, volume_mw FROM bid").all() == [
            ("up", 1.0)
        ]
    here = ("--workspace", tmp_path)
    [listed] = json.loads(cli("bids", "list", *here, "--json").stdout)
    assert (listed["direction"], listed["volume_mw"], listed["guaranteed_kw"]) == ("up", 1, 1482.9)
    assert re.search(r"up \(consume less\) +1,482.9 +1 MW", cli("bids", "list", *here).stdout)
    assert "up, 1 MW" in cli("bids", "show", bid.id, *here).stdout


def test_bids_are_filtered_approved_and_rejected(cli, tmp_path, monkeypatch):
    workspace = make_workspace(tmp_path)
    up, down = (add_bid(workspace, direction=direction) for direction in Direction)
    monkeypatch.setenv("VBFLEX_WORKSPACE", str(tmp_path))
    assert cli("bids", "approve", up.id, "--now", NOW.isoformat()).returncode == 0
    assert (
        cli("bids", "reject", down.id, "--now", NOW.isoformat(), "--reason", "[bold]too cheap").returncode
        == 0
    )
    assert [
        bid["id"]
        for bid in json.loads(
            cli("bids", "list", "--status", "approved", "--day", "2026-07-19", "--json").stdout
        )
    ] == [up.id]
    assert "[bold]too cheap" in cli("bids", "show", down.id).stdout
    for arguments, cause in (
        (("approve", down.id, "--now", "2026-07-20"), "gate"),
        (("show", "x"), "no bid 'x'"),
        (("list", "--day", "19/7"), "not a date"),
    ):
        result = cli("bids", *arguments)
        assert (result.returncode, cause in result.stderr) == (2, True)


def test_init_explains_its_rule_set_and_never_overwrites(cli, tmp_path):
    assert "es-2026" in cli("init", tmp_path / "new").stdout
    assert {"vbflex.toml", "vbflex.db", "inbox", "outbox"} <= {
        path.name for path in (tmp_path / "new").iterdir()
    }
    assert cli("init", tmp_path / "new").returncode == 2
    refused = cli("demo", "--workspace", tmp_path / "new")
    assert (refused.returncode, "real workspace" in refused.stderr) == (2, True)


def test_a_demo_with_a_bad_file_writes_nothing(cli, tmp_path):
    (tmp_path / "short.csv").write_text("time,temp_air_c\n2020-01-01T00:00Z,3\n2020-01-01T01:00Z,3\n")
    result = cli("demo", "--workspace", tmp_path / "demo", "--weather", tmp_path / "short.csv")
    assert (result.returncode, "has no temperature" in result.stderr, (tmp_path / "demo").exists()) == (
        2,
        True,
        False,
    )


@pytest.mark.xdist_group("prefect")
def test_the_demo_bids_both_ways_delivers_and_reports(cli, prefect_server, reference_data, tmp_path):
    here = ("--workspace", tmp_path)
    result = cli(
        "demo", "--hours", 1, "--weather", reference_data / "weather/tmy_40.417_-3.704_2005_2014.csv", *here
    )
    assert result.returncode == 0
    assert f"Report: {tmp_path / 'report.html'}" in result.stdout
    assert "vbflex console --workspace" in result.stdout
    assert (tmp_path / "report.html").read_text().count("data:image/svg+xml") == 2
    bids = json.loads(cli("bids", "list", *here, "--json").stdout)
    first = [bid["market"] for bid in bids if bid["revision"] == 1]
    assert [first.count(market) for market in ("afrr", "mfrr", "rr")] == [192, 8, 8]
    assert {bid["market"] for bid in bids if bid["volume_mw"]} == {"afrr", "mfrr", "rr"}
    assert len(json.loads(cli("programme", "--day", "2026-07-19", *here, "--json").stdout)) == 96
    assert {bid["direction"] for bid in bids if bid["volume_mw"] >= 1} == {"up", "down"}
    assert all(
        bid["volume_mw"] == bid["guaranteed_kw"] // 1000 and bid["created_at"] < bid["gate"] for bid in bids
    )
    deliveries = json.loads(cli("deliveries", "list", *here, "--json").stdout)
    assert deliveries
    assert all(
        done["rmse_kw"] <= done["max_abs_error_kw"] <= 5.6 * 1.2 / 2
        for done in deliveries
        if done["delivered"]
    )


def modules():
    root = Path(vbflex.__file__).parent
    folders = {"vbflex": root} | {
        f"vbflex.{name}": Path(importlib.import_module(f"vbflex.{name}").__file__).parent
        for name in ("flows", "tasks", "deployments")
    }
    for package, folder in folders.items():
        for found in pkgutil.walk_packages([str(folder)], f"{package}."):
            yield found.name, Path(importlib.util.find_spec(found.name).origin).read_text(encoding="utf-8")


def test_the_examples_in_docstrings_are_true():
    results = [
        doctest.testmod(importlib.import_module(name)) for name, source in modules() if ">>> " in source
    ]
    assert sum(result.attempted for result in results) > 5
    assert sum(result.failed for result in results) == 0


def test_imports_run_down_the_layers_and_only_the_top_ones_import_prefect():
    layers = [
        "cli console",
        "deployments",
        "dispatch",
        "flows",
        "tasks",
        "reports",
        "api studies",
        *(
            f"pipeline.{room}"
            for room in ("operations", "simulation", "bidding", "delivery", "intake", "book")
        ),
        "pipeline.workspace",
        "store",
        "flexibility",
        "markets",
        "fleet weather",
        "engine tables",
        "errors files pauses release times waiting web",
    ]
    depth = {name: number for number, names in enumerate(layers) for name in names.split()}
    room = r"vbflex\.(pipeline\.\w+|\w+)"
    for name, source in modules():
        layer = re.match(room, name)[1]
        for imported in re.findall(rf"^\s*(?:from|import) {room}", source, re.MULTILINE):
            assert layer == "__main__" or depth[imported] >= depth[layer], f"{name} imports {imported}"
        assert layer in ("flows", "tasks", "deployments") or not re.search(
            r"^\s*(from|import) prefect", source, re.MULTILINE
        ), name


def test_the_version_is_that_of_the_package_with_a_digest_of_its_code(cli):
    done = cli("--version")
    assert done.returncode == 0
    assert re.fullmatch(rf"vbflex {re.escape(version('vbflex'))}\+[0-9a-f]{{8}}\n", done.stdout)


def test_every_command_shows_its_help(capsys):
    def names(command):
        yield []
        for name, below in getattr(command, "commands", {}).items():
            yield from ([name, *words] for words in names(below))

    root = typer.main.get_command(app)
    for words in names(root):
        assert root.main([*words, "--help"], "vbflex", standalone_mode=False) == 0
        assert " ".join(["vbflex", *words]) in capsys.readouterr().out
