"""ESIOS on loopback, as a workspace asks it over several days."""

import json
import time
from collections import Counter
from datetime import timedelta

import pytest

from tests.loopback import Reply, serve
from tests.markets.prices.test_reading import reply
from tests.pipeline.workspaces import RUN_AT, alert_kinds, rows, small_workspace
from vbflex.deployments.schedules import plans
from vbflex.pipeline.intake.imports import import_prices
from vbflex.pipeline.intake.market_prices import fetch_market_prices
from vbflex.pipeline.workspace.alerts import notify
from vbflex.store.tables import Alert, Price
from vbflex.tables import Upload

YESTERDAY = "2026-07-18"
DAY_AHEAD, IMBALANCE_UP, MFRR = 600, 686, 2197
SERIES = ("day_ahead", "imbalance_up", "imbalance_down", "mfrr_energy_up", "mfrr_energy_down")


class Desk:
    """`faults` gives a reply, or the periods that are published, for an indicator on YESTERDAY."""

    def __init__(self):
        self.faults, self.asked = {}, []

    def answer(self, request):
        indicator, day = int(request.path[1:]), request.query["end_date"][:10]
        self.asked.append((indicator, day))
        published = self.faults.get(indicator, range(96)) if day == YESTERDAY else range(96)
        if isinstance(published, Reply):
            return published
        document = json.loads(reply(indicator, range(96), day, "15min"))
        document["indicator"]["values"] = [document["indicator"]["values"][k] for k in published]
        return Reply(json.dumps(document).encode())

    def settle(self, days=0, hours=0):
        """What a run asks for."""
        self.asked = []
        fetch_market_prices(self.workspace, RUN_AT + timedelta(days, hours=hours), settling=True)
        return self.asked

    def stored(self):
        return Counter(price.series for price in rows(self.workspace, Price))

    def alerts(self):
        return [alert.message for alert in rows(self.workspace, Alert) if not alert.cleared_at]


@pytest.fixture
def desk(tmp_path, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda _: None)
    monkeypatch.setenv("VBFLEX_ESIOS_TOKEN", "s3cret")
    desk = Desk()
    with serve(desk.answer) as desk.server:
        desk.workspace = small_workspace(tmp_path, {"services.esios_url": f'"{desk.server.url}"'}, None)
        yield desk


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (Reply(status=500), "status 500"),
        (Reply(status=403), "Check the API key"),
        (Reply(b'{"indicator": '), "no usable prices"),
        ([], ""),
        (Reply(status=503, headers={"Retry-After": 3600}), "asked not to be called"),
        (range(40), ""),
        ([*range(40), *range(42, 96)], ""),
    ],
    ids=["down", "refused", "garbled", "unpublished", "paused", "half published", "a short gap"],
)
def test_one_bad_indicator_loses_no_other_and_is_an_alert_until_it_is_whole(desk, fault, cause):
    desk.faults[IMBALANCE_UP] = fault
    desk.settle()
    assert [desk.stored()[name] for name in SERIES if name != "imbalance_up"] == [96] * 4
    [alert] = desk.alerts()
    assert f"prices of {YESTERDAY}: imbalance_up." in alert and cause in alert
    desk.faults = {}
    for pause in desk.workspace.root.glob("cache/esios/pause-*"):
        pause.unlink()
    assert desk.settle(hours=1) == [(IMBALANCE_UP, YESTERDAY)]
    assert [row.value for row in rows(desk.workspace, Price) if row.series == "imbalance_up"].count(41) == 1
    assert (desk.stored(), desk.alerts(), desk.settle(hours=2)) == (dict.fromkeys(SERIES, 96), [], [])


def test_a_late_day_is_asked_for_daily_and_so_are_the_days_when_nothing_ran(desk):
    desk.faults[DAY_AHEAD] = []
    desk.settle()
    assert Counter(day for _, day in desk.settle(days=2)) == {YESTERDAY: 1, "2026-07-19": 4, "2026-07-20": 4}
    assert (desk.settle(days=2, hours=1), len(desk.alerts())) == ([], 1)
    desk.faults = {}
    desk.settle(days=3)
    assert (desk.stored(), desk.alerts()) == (dict.fromkeys(SERIES, 4 * 96), [])


def test_hours_without_activations_are_no_alert_and_are_taken_as_final_on_the_third_day(desk):
    desk.faults[MFRR] = [*range(10), *range(50, 90)]
    desk.settle()
    assert (desk.alerts(), desk.settle(hours=1)) == ([], [])
    assert [(MFRR, YESTERDAY) in desk.settle(days) for days in (1, 2, 3)] == [True, True, False]


def test_an_evening_without_activations_is_asked_for_hourly_and_is_no_alert(desk):
    desk.faults[MFRR] = range(76)
    desk.settle()
    assert (desk.alerts(), desk.settle(hours=1)) == ([], [(MFRR, YESTERDAY)])
    assert [(MFRR, YESTERDAY) in desk.settle(days) for days in (2, 3)] == [True, False]


def test_a_file_with_some_energy_prices_ends_their_alert(desk):
    desk.faults[MFRR] = []
    desk.settle()
    assert len(desk.alerts()) == 1
    given = f"time,mfrr_energy_up,mfrr_energy_down\n{YESTERDAY} 12:15,90,90\n"
    import_prices(desk.workspace, Upload("day.csv", given.encode()), RUN_AT)
    assert (desk.settle(hours=1), desk.alerts()) == ([], [])


def test_an_old_late_day_hides_no_new_outage(desk):
    desk.faults[DAY_AHEAD] = []
    desk.settle(), desk.settle(days=1)
    assert len(notify(desk.workspace, RUN_AT + timedelta(1))) == len(rows(desk.workspace, Alert)) == 1
    desk.server.replies = [Reply(status=403)]
    desk.settle(days=2)
    [new] = notify(desk.workspace, RUN_AT + timedelta(2))
    assert (desk.alerts(), "Check the API key" in new.message) == ([new.message], True)


def test_days_that_always_fail_do_not_keep_an_older_one_from_being_asked_for(desk):
    desk.faults[IMBALANCE_UP] = []
    desk.settle()
    desk.faults = {}
    desk.server.replies = [
        lambda request: (
            Reply(status=404)
            if request.path == f"/{IMBALANCE_UP}" and YESTERDAY not in request.query["end_date"]
            else desk.answer(request)
        )
    ]
    desk.settle(days=2), desk.settle(days=2, hours=1)
    assert desk.stored()["imbalance_up"] == 96


def test_a_file_that_completes_the_day_ends_the_asking(desk):
    desk.faults[DAY_AHEAD] = []
    desk.settle()
    import_prices(desk.workspace, Upload("day.json", reply(DAY_AHEAD, range(24), YESTERDAY)), RUN_AT)
    assert (desk.settle(hours=1), desk.alerts()) == ([], [])


def test_a_long_outage_costs_two_days_of_attempts_a_run(desk):
    desk.settle()
    desk.server.replies, desk.server.requests = [Reply(status=403)], []
    desk.settle(days=60)
    assert len(desk.server.requests) == 2 * 4
    assert desk.alerts()[0].count("2026-0") == 31


def test_a_request_to_wait_holds_for_every_indicator_and_for_the_next_run(desk):
    desk.server.replies = [Reply(b'{"message": "Quota used"}', 429, {"Retry-After": 7200})]
    desk.settle(), desk.settle()
    assert (len(desk.server.requests), "status 429: Quota used" in desk.alerts()[0]) == (1, True)


def test_the_prices_to_bid_with_are_an_alert_only_when_esios_fails(desk):
    desk.server.replies = [Reply(status=503)]
    fetch_market_prices(desk.workspace, RUN_AT, settling=False)
    assert alert_kinds(desk.workspace) == ["service_down"]
    desk.server.replies = [desk.answer]
    fetch_market_prices(desk.workspace, RUN_AT, settling=False)
    assert ([price.value for price in rows(desk.workspace, Price)], desk.alerts()) == ([*range(96)] * 2, [])


def test_only_a_workspace_with_a_token_asks_and_keeps_house_every_hour(desk, monkeypatch):
    def housekeeping():
        return [plan.crons[0].line for plan in plans(desk.workspace) if plan.flow == "housekeeping"]

    assert housekeeping() == ["12 4-23 * * *"]
    monkeypatch.delenv("VBFLEX_ESIOS_TOKEN")
    desk.workspace = type(desk.workspace)(desk.workspace.root)
    assert (housekeeping(), desk.settle()) == (["12 4 * * *"], [])
