import json

import pytest

from tests.builders import NOW, make_workspace
from tests.loopback import Reply, serve
from tests.pipeline.workspaces import alert_kinds
from vbflex.pipeline.workspace.alerts import notify, report
from vbflex.times import MINUTE


def announced(workspace, problems_by_minute):
    """The minutes at which something was announced."""
    minutes = []
    for minute, problem in problems_by_minute.items():
        report(workspace, "failed_run", problem, NOW + minute * MINUTE)
        minutes += [minute] * len(notify(workspace, NOW + minute * MINUTE))
    return minutes


def with_webhook(root, server):
    return make_workspace(root, f'[services]\nwebhook_url = "{server.url}/s3cret"')


def test_a_lasting_cause_reaches_the_webhook_and_the_log_once(database_url, tmp_path):
    with serve(Reply()) as server:
        announced(with_webhook(tmp_path, server), dict.fromkeys(range(0, 120, 15), "It broke."))
    assert [json.loads(request.body) for request in server.requests] == [
        {"id": 1, "kind": "failed_run", "text": "vbflex: It broke.", "raised_at": "2026-07-18T10:00:00+00:00"}
    ]
    assert (tmp_path / "logs/alerts.log").read_text() == "2026-07-18 12:00+02:00 failed_run: It broke.\n"


@pytest.mark.parametrize(
    ("problems", "minutes"),
    [
        ({0: "x", 1: None, 15: "x", 16: None, 30: "x", 31: None, 45: "x", 46: None, 90: None}, [0]),
        ({0: "x", 1: None, 15: "x", 30: "x", 35: "x", 50: "x"}, [0, 35]),
        ({0: "x", 1: None, 30: "x"}, [0, 30]),
    ],
    ids=["flapping is one alert", "a relapse that lasts is announced", "a later fault is a new alert"],
)
def test_a_cause_that_comes_back(tmp_path, problems, minutes):
    assert announced(make_workspace(tmp_path), problems) == minutes


@pytest.mark.parametrize(
    "fault", [Reply(status=500), Reply(drop=True), Reply(status=302, headers={"Location": "/"})]
)
def test_an_alert_waits_for_the_webhook_and_is_logged_meanwhile(tmp_path, caplog, fault):
    with serve(fault, fault, Reply(status=204)) as server:
        assert announced(with_webhook(tmp_path, server), {0: "x", 1: None, 2: None, 3: None}) == [0]
    assert [request.method for request in server.requests] == ["POST"] * 3
    assert caplog.text.count("did not take") == 1
    assert "s3cret" not in caplog.text


def test_an_alert_whose_cause_is_not_seen_for_a_day_clears(tmp_path):
    report(workspace := make_workspace(tmp_path), "failed_delivery", "x", NOW)
    notify(workspace, NOW + 25 * 60 * MINUTE)
    assert alert_kinds(workspace) == ["failed_delivery"]
    notify(workspace, NOW + 27 * 60 * MINUTE)
    assert alert_kinds(workspace) == []
