import io
import json
import re
import signal
import socket
import subprocess
import sys

import pytest

from tests.builders import make_workspace
from tests.console.site import PASSWORD, Client
from vbflex.pipeline.workspace.accounts import list_accounts


@pytest.fixture
def users(cli, workspace, monkeypatch):
    def run(*arguments, typed=PASSWORD):
        monkeypatch.setattr(sys, "stdin", io.StringIO(f"{typed}\n"))
        return cli("users", *arguments, "--workspace", workspace.root)

    return run


def test_the_console_prints_a_way_in_stops_cleanly_and_never_loads_prefect(workspace, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "vbflex", "console", "--port", "0"]
    command += ["--workspace", workspace.root, "--now", "2026-07-19 18:00"]
    with (
        (tmp_path / "log").open("w") as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True) as process,
    ):
        try:
            client = Client(re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0])
            key = re.search(r"/login\?key=(\S+)", process.stdout.readline())[1]
            form = {"key": key, "name": "first", "password": PASSWORD, "again": PASSWORD}
            page = client.post("/login/first", data=form).text
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 0
    assert "The clock is not real" in page
    assert "Sunday 19 July 2026" in page
    assert list_accounts(workspace.database)[0].password_hash.startswith("$argon2id$v=19$m=65536,t=3")
    assert not re.search(r"\| +prefect\b|Traceback", (tmp_path / "log").read_text())


def test_a_busy_port_is_named(cli, workspace):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = cli("console", "--workspace", workspace.root, "--port", port)
    assert result.returncode == 1
    assert f"Cannot listen on 127.0.0.1 port {port}" in result.stderr


def test_a_real_workspace_cannot_be_given_a_false_clock(cli, tmp_path):
    result = cli("console", "--workspace", make_workspace(tmp_path).root, "--now", "2026-07-19 18:00")
    assert result.returncode == 2
    assert "only for a simulated workspace" in result.stderr


def test_changes_to_an_account_reach_its_logins_and_tokens_at_once(users, site):
    assert users("add", "operator", "--role", "operator").returncode == 0
    browser, program = site.logged_in("operator"), site.stranger()
    program.headers["Authorization"] = f"Bearer {users('token', 'create', 'operator').stdout.strip()}"
    assert program.post("/api/v1/bids/none/send").status_code == 404
    users("role", "operator", "viewer")
    assert program.post("/api/v1/bids/none/send").status_code == 403
    users("password", "operator", typed="another long password")
    assert browser.get("/api/v1/bids").status_code == 401
    assert (
        "Log out"
        in browser.post("/login", data={"name": "operator", "password": "another long password"}).text
    )
    users("remove", "operator")
    assert [client.get("/api/v1/bids").status_code for client in (browser, program)] == [401, 401]
    assert json.loads(users("list", "--json").stdout) == []


def test_a_token_is_listed_without_its_secret_and_can_be_revoked(users, site):
    users("add", "feed")
    secret = users("token", "create", "feed", "--label", "meters", "--days", 30).stdout.strip()
    headers, listing = {"Authorization": f"Bearer {secret}"}, users("token", "list", "--json").stdout
    (token,) = json.loads(listing)
    assert (token["account"], token["label"], secret in listing) == ("feed", "meters", False)
    assert site.stranger().get("/api/v1/bids", headers=headers).status_code == 200
    users("token", "revoke", token["id"])
    assert site.stranger().get("/api/v1/bids", headers=headers).status_code == 401


def test_bad_input_to_users_names_its_cause(users):
    users("add", "taken")
    for arguments, typed, cause in (
        (("add", "Taken"), PASSWORD, "already an account"),
        (("add", "two words"), PASSWORD, "A name has"),
        (("add", "new"), "short", "A password has from 10"),
        (("remove", "absent"), "", "no account 'absent'"),
        (("token", "revoke", "abc"), "", "No token has that id"),
    ):
        result = users(*arguments, typed=typed)
        assert (result.returncode, cause in result.stderr) == (2, True), result.stderr
    assert [(a["name"], a["role"]) for a in json.loads(users("list", "--json").stdout)] == [
        ("taken", "viewer")
    ]
