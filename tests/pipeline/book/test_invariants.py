"""One scenario for each way in which the position and what we want have been seen to part."""

import threading
from datetime import UTC, date, datetime, timedelta

import pytest

from tests.builders import add_bid, add_bids, stored
from tests.markets.documents.samples import table
from tests.pipeline.book.system_operator import SystemOperator
from tests.pipeline.worlds import AUTO, MANUAL, NOW, START, add_fleet, bids, gate, rows, small_world
from vbflex.fleet.generate import generate_fleet
from vbflex.fleet.writing import fleet_csv
from vbflex.markets.calendar import daily_deadlines
from vbflex.markets.terms import Direction, Product, Status
from vbflex.pipeline.bidding.explanation import explain_bid
from vbflex.pipeline.bidding.recheck import recheck_standing
from vbflex.pipeline.bidding.runs import run_bidding
from vbflex.pipeline.book.results import import_results
from vbflex.pipeline.book.review import Act, decide, edit, send_now, withdraw
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.intake.imports import import_snapshot
from vbflex.pipeline.operations.recovery import overdue_deadlines
from vbflex.pipeline.operations.timetable import deliver
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.store.tables import Alert
from vbflex.tables import Upload
from vbflex.times import MINUTE, PERIOD

UP, DOWN = Direction.UP, Direction.DOWN
HOUR = timedelta(hours=1)
EVE = datetime(2026, 7, 18, 13, tzinfo=UTC)  # 15:00 in Madrid
GATE = START - 25 * MINUTE
CAPACITY = {"market": "afrr", "product": Product.CAPACITY, "direction": DOWN, "baseline_kw": 470.0}


def world(root, *arguments, **settings):
    workspace = small_world(root, *arguments, **settings)
    return workspace, SystemOperator(workspace.folder("outbox"))


def act(now):
    return Act("operator", stopped_at(now))


def send_all(workspace, now):
    submit(workspace, stopped_at(now), EVERYTHING)


def bid_and_send(workspace, market="mfrr", now=NOW, **fleet):
    add_fleet(workspace, now, **fleet)
    run = run_bidding(workspace, gate(workspace, market, now), stopped_at(now))
    made = bids(workspace, run_id=run.id)
    return [send_now(workspace, bid.id, None, act(now)) if bid.volume_mw else bid for bid in made]


def check(workspace, now, **fleet):
    add_fleet(workspace, now, **fleet)
    return recheck_standing(workspace, stopped_at(now))


def answer(workspace, now, *lines):
    upload = table("bid_id,outcome,volume_mw,price", *lines)
    return import_results(workspace, upload, stopped_at(now), "operator")


def announced(workspace, kind):
    return " ".join(alert.message for alert in rows(workspace, Alert) if alert.kind == kind)


# Nothing is written after its gate, and names sort in the order of sending.


def test_a_check_that_waited_for_its_lock_past_the_gate_writes_nothing(tmp_path):
    workspace, operator = world(tmp_path)
    bid_and_send(workspace)
    before, time, read = operator.volumes_mw(), [GATE - MINUTE], threading.Event()
    add_fleet(workspace, GATE - MINUTE, available=0.05)
    with workspace.exclusive("bidding"):
        waiting = threading.Thread(target=recheck_standing, args=(workspace, lambda: read.set() or time[0]))
        waiting.start()
        read.wait(0.2)
        time[0] = GATE
    waiting.join()
    assert operator.volumes_mw() == before
    assert "the gate has closed" in announced(workspace, "undeliverable")


def test_a_gate_that_closes_while_a_document_is_written_costs_no_other_bid_its_place(tmp_path):
    workspace, operator = world(tmp_path)
    first, second = add_bids(workspace, [{}, {"start": START + PERIOD}])

    def clock():
        return GATE if any(workspace.folder("outbox").iterdir()) or rows(workspace, Alert) else GATE - MINUTE

    submit(workspace, clock, EVERYTHING)
    assert (list(operator.holds()), stored(workspace, first).status) == ([second.key], Status.EXPIRED)


def test_offers_and_cancellations_in_one_second_sort_in_the_order_of_sending(tmp_path):
    workspace, operator = world(tmp_path)
    sent = add_bids(workspace, [{"start": START + k * PERIOD} for k in range(6)])
    for bid in sent:
        send_now(workspace, bid.id, None, act(NOW))
        withdraw(workspace, bid.id, None, act(NOW))
    assert [(row.id, row.volume_mw) for row in operator.read()] == [(b.id, mw) for b in sent for mw in (3, 0)]


# What stands never exceeds the guarantee for longer than one check.


@pytest.mark.parametrize("approval", [AUTO, MANUAL])
def test_a_reduction_goes_at_once_and_leaves_room_for_earlier_bids(tmp_path, approval):
    workspace, operator = world(tmp_path, mfrr=approval)
    later = add_bid(workspace, start=START + 6 * HOUR, direction=DOWN, volume_mw=0.7, baseline_kw=470.0)
    send_now(workspace, later.id, None, act(NOW - HOUR))
    check(workspace, NOW, available=0.7)
    assert 0 < operator.volumes_mw()[later.key] < 0.7
    assert later.id in announced(workspace, "withdrawn_bid")
    run = run_bidding(workspace, gate(workspace), stopped_at(NOW))
    assert bids(workspace, run_id=run.id, direction=DOWN)[0].volume_mw >= 0.3


def test_a_pending_cancellation_leaves_with_the_next_snapshot(tmp_path):
    workspace, operator = world(tmp_path)
    send_now(workspace, add_bid(workspace).id, None, act(NOW))
    add_bid(workspace, volume_mw=0.0)
    import_snapshot(workspace, Upload("fleet.csv", fleet_csv(generate_fleet(9, 9, 9))), stopped_at(NOW))
    assert operator.holds() == {}


def test_on_the_eve_of_a_change_of_season_tomorrow_is_checked_too(tmp_path):
    small_world(tmp_path)
    settings = tmp_path / SETTINGS_FILE
    settings.write_text(
        settings.read_text().replace("hot.csv", "synthetic") + "[fleet]\ncooling_months = [7]"
    )
    workspace, now = Workspace(tmp_path), datetime(2026, 6, 30, 20, tzinfo=UTC)
    terms = {"direction": DOWN, "baseline_kw": 50.0}
    today = add_bid(workspace, now, start=now + HOUR, volume_mw=0.1, **terms)
    tomorrow = add_bid(workspace, now, start=now + 4 * HOUR, volume_mw=5.0, **terms)
    send_all(workspace, now)
    assert check(workspace, now) == [tomorrow.key]
    held_mw = SystemOperator(workspace.folder("outbox")).volumes_mw()
    assert (held_mw[today.key], held_mw[tomorrow.key] < 1) == (0.1, True)


def test_a_bid_that_passes_its_check_after_the_fleet_grew_is_delivered(tmp_path):
    workspace, operator = world(tmp_path, step_mw=0.01)
    up, _ = bid_and_send(workspace)
    check(workspace, NOW + 5 * MINUTE, each=320)
    assert operator.holds()[up.key].volume_mw >= 0.1
    answer(workspace, START, f"{up.key},activated,,100")
    add_fleet(workspace, START, each=320)
    assert [done.delivered for done in deliver(workspace, START + PERIOD)] == [True]


@pytest.mark.parametrize("accepted", [False, True])
def test_withdrawn_power_is_sold_again_only_once_its_cancellation_is_accepted(tmp_path, accepted):
    workspace, operator = world(tmp_path)
    _, rr = bid_and_send(workspace, "rr", NOW - 2 * PERIOD)
    withdraw(workspace, rr.id, None, act(NOW - 2 * PERIOD + MINUTE))
    operator.read()
    cancellation = operator.documents[-1]
    operator.refused |= set() if accepted else {cancellation}
    if accepted:
        import_results(workspace, operator.receipt(cancellation), stopped_at(NOW), "operator")
    bid_and_send(workspace)
    import_results(workspace, operator.receipt(cancellation), stopped_at(GATE + MINUTE), "operator")
    down_mw = sum(row.volume_mw for row in operator.holds().values() if row.direction == "down")
    assert down_mw == pytest.approx(rr.volume_mw, abs=0.11)


def test_a_refused_reduction_is_followed_at_once_by_a_cancellation(tmp_path):
    workspace, operator = world(tmp_path)
    _, down = bid_and_send(workspace)
    check(workspace, NOW + MINUTE, available=0.5)
    import_results(workspace, operator.refuse_last(), stopped_at(NOW + 2 * MINUTE), "operator")
    assert down.key not in operator.holds()


# A check can raise a bid again, and whatever vbflex withdraws, it announces.


@pytest.mark.parametrize("approval", [AUTO, MANUAL])
def test_a_snapshot_cut_short_does_not_cost_tomorrows_capacity_bids(tmp_path, approval):
    workspace, operator = world(tmp_path, afrr=approval)
    add_fleet(workspace, EVE, each=100)
    run_bidding(workspace, daily_deadlines(workspace.markets, date(2026, 7, 19))[0], stopped_at(EVE))
    planned = bids(workspace, status=Status.PROPOSED)
    if approval == MANUAL:
        decide(workspace, {bid.id: None for bid in planned}, Status.APPROVED, act(EVE))
    lines = fleet_csv(generate_fleet(100, 100, 100, spread=0.2)).splitlines(keepends=True)
    for minutes, content in ((20, lines[:16]), (35, lines)):
        import_snapshot(workspace, Upload("fleet.csv", b"".join(content)), stopped_at(EVE + minutes * MINUTE))
        recheck_standing(workspace, stopped_at(EVE + minutes * MINUTE))
    submit(workspace, stopped_at(EVE + 58 * MINUTE))
    assert operator.volumes_mw() == {bid.key: bid.volume_mw for bid in planned} != {}
    assert f"Bid {planned[0].id} was withdrawn" in announced(workspace, "withdrawn_bid")
    restored = bids(workspace, status=Status.SUBMITTED)[-1]
    assert explain_bid(workspace, restored.id).guaranteed_kw == restored.guaranteed_kw


def test_a_check_raises_a_bid_no_further_than_an_operator_left_it(tmp_path):
    workspace, operator = world(tmp_path)
    up, down = bid_and_send(workspace)
    edit(workspace, down.id, None, act(NOW), volume_mw=0.3)
    withdraw(workspace, up.id, None, act(NOW))
    check(workspace, NOW + MINUTE, available=0.05)
    assert operator.volumes_mw() == {}
    check(workspace, NOW + 2 * MINUTE, each=300)
    assert operator.volumes_mw() == {down.key: 0.3}


def test_a_run_that_lowers_a_sent_bid_announces_it_and_needs_no_approval_for_a_new_price(tmp_path):
    workspace, operator = world(tmp_path, mfrr=MANUAL)
    sent = send_now(workspace, add_bid(workspace, direction=DOWN, price=5.0).id, None, act(NOW))
    add_fleet(workspace)
    run_bidding(workspace, gate(workspace), stopped_at(NOW))
    assert 0 < operator.volumes_mw()[sent.key] < 3
    assert f"Bid {sent.id} was lowered from 3" in announced(workspace, "withdrawn_bid")


def test_the_alert_lasts_until_every_bid_is_back(tmp_path):
    workspace, operator = world(tmp_path)
    terms = {"direction": DOWN, "baseline_kw": 470.0}
    add_bids(workspace, [terms | {"volume_mw": 0.7}, terms | {"volume_mw": 0.2, "start": START + 6 * HOUR}])
    send_all(workspace, NOW)
    for minutes, available in ((1, 0.02), (2, 0.5)):
        check(workspace, NOW + minutes * MINUTE, available=available)
    assert list(operator.volumes_mw().values())[-1] == 0.2
    assert [alert.cleared_at for alert in rows(workspace, Alert)] == [None]
    check(workspace, NOW + 3 * MINUTE, each=300)
    assert [alert.cleared_at for alert in rows(workspace, Alert)] == [NOW + 3 * MINUTE]


def test_a_run_that_saw_a_snapshot_cut_short_is_due_again_after_a_whole_one(tmp_path):
    workspace, _ = world(tmp_path)
    add_fleet(workspace, available=0.05)
    run_bidding(workspace, gate(workspace), stopped_at(NOW))
    assert gate(workspace) not in overdue_deadlines(workspace, NOW)
    add_fleet(workspace, NOW + MINUTE)
    assert gate(workspace) in overdue_deadlines(workspace, NOW + MINUTE)
    run_bidding(workspace, gate(workspace), stopped_at(NOW + MINUTE))
    assert gate(workspace) not in overdue_deadlines(workspace, NOW + MINUTE)


def test_sending_a_bid_that_its_late_approval_has_sent_changes_nothing(tmp_path):
    workspace, operator = world(tmp_path, mfrr=MANUAL)
    bid = add_bid(workspace)
    decide(workspace, {bid.id: None}, Status.APPROVED, act(GATE - MINUTE))
    assert send_now(workspace, bid.id, None, act(GATE - MINUTE)).status is Status.SUBMITTED
    assert len(operator.read()) == 1


# Awarded capacity has its backing bid.


@pytest.mark.parametrize(("arrives", "due"), [(250, 298), (310, 310)], ids=["19:10", "20:10"])
def test_an_award_that_arrives_after_the_backing_run_is_backed_as_soon_as_that_is_due(tmp_path, arrives, due):
    workspace, operator = world(tmp_path, "es-2026")
    sold = add_bids(workspace, [CAPACITY | {"volume_mw": 0.3, "start": START + k * HOUR} for k in range(2)])
    send_all(workspace, EVE)
    run_bidding(
        workspace, daily_deadlines(workspace.markets, date(2026, 7, 19))[1], stopped_at(EVE + 4 * HOUR)
    )
    answer(workspace, EVE + arrives * MINUTE, f"{sold[0].key},awarded,0.2,9", f"{sold[1].key},awarded,,9")
    submit(workspace, stopped_at(EVE + due * MINUTE))
    assert [row.volume_mw for row in operator.holds().values() if row.product == "energy"] == [0.2, 0.3]
    answer(workspace, EVE + 6 * HOUR, f"{sold[0].key},awarded,0.3,9", f"{sold[1].key},not_awarded,,")
    assert [row.volume_mw for row in operator.holds().values() if row.product == "energy"] == [0.3]


def test_backing_that_waits_for_an_approval_is_an_alert_until_it_has_one(tmp_path):
    workspace, _ = world(tmp_path, "es-2026", afrr=MANUAL)
    sold = send_now(workspace, add_bid(workspace, **CAPACITY).id, None, act(EVE))
    answer(workspace, EVE + 2 * HOUR, f"{sold.key},awarded,,9")
    assert "due at 2026-07-18 20:00" in announced(workspace, "unbacked_capacity")
    decide(workspace, {bids(workspace, product="energy")[0].id: None}, Status.APPROVED, act(EVE + 3 * HOUR))
    assert [alert.cleared_at for alert in rows(workspace, Alert)] == [EVE + 3 * HOUR]


@pytest.mark.parametrize("cause", ["was refused", "waits for approval", "is disabled"])
def test_sold_capacity_that_stays_unbacked_is_an_alert_with_its_cause(tmp_path, cause):
    workspace, operator = world(tmp_path, "es-2026", afrr=MANUAL)
    sold = send_now(workspace, add_bid(workspace, **CAPACITY).id, None, act(EVE))
    if cause == "is disabled":
        settings = tmp_path / SETTINGS_FILE
        settings.write_text(settings.read_text().replace(MANUAL, "enabled = false"))
        workspace = Workspace(tmp_path)
    answer(workspace, EVE + 2 * HOUR, f"{sold.key},awarded,2,9")
    for backing in bids(workspace, product="energy"):
        send_now(workspace, backing.id, None, act(EVE + 2 * HOUR))
    if cause == "was refused":
        import_results(workspace, operator.refuse_last(), stopped_at(EVE + 3 * HOUR), "operator")
    elif cause == "waits for approval":
        answer(workspace, EVE + 3 * HOUR, f"{sold.key},awarded,3,9")
    still_open = [alert for alert in rows(workspace, Alert) if alert.cleared_at is None]
    assert [cause in alert.message for alert in still_open if alert.kind == "unbacked_capacity"] == [True]


# A link names only a bid that stands.


@pytest.mark.parametrize(("approval", "links"), [(AUTO, [()]), (MANUAL, [])])
def test_a_link_to_a_rejected_bid_is_dropped_and_that_needs_approval(tmp_path, approval, links):
    workspace, operator = world(tmp_path, "es-2026", mfrr=approval)
    parent = add_bid(workspace, start=START - PERIOD)
    child = add_bid(workspace, links=[parent.key])
    decide(workspace, {parent.id: None}, Status.REJECTED, act(NOW - HOUR))
    decide(workspace, {child.id: None}, Status.APPROVED, act(NOW - HOUR))
    for now in (NOW - HOUR, GATE - 2 * MINUTE):
        send_all(workspace, now)
    assert [row.links for row in operator.read()] == links


def test_an_approval_does_not_cover_a_new_link(tmp_path):
    workspace, _ = world(tmp_path, "es-2026", mfrr=MANUAL)
    parent = add_bid(workspace, start=START - PERIOD)
    decide(workspace, {add_bid(workspace).id: None}, Status.APPROVED, act(NOW - HOUR))
    assert add_bid(workspace, links=[parent.key]).status is Status.PROPOSED


# Trouble with one bid touches no other, and hides none.


def test_undeliverable_capacity_sixteen_hours_ahead_leaves_todays_bids_alone(tmp_path):
    workspace, operator = world(tmp_path)
    lost = add_bid(workspace, NOW - 3 * HOUR, **CAPACITY, start=START + 16 * HOUR, volume_mw=5.0)
    send_all(workspace, NOW - 3 * HOUR)
    _, down = bid_and_send(workspace)
    assert down.volume_mw >= 0.5
    before = operator.volumes_mw()
    assert check(workspace, NOW + MINUTE, each=205) == [lost.key]
    assert (operator.volumes_mw(), lost.id in announced(workspace, "undeliverable")) == (before, True)


def test_a_failing_activation_hides_no_later_failure(tmp_path):
    workspace, operator = world(tmp_path)
    terms = {"direction": DOWN, "volume_mw": 5.0, "baseline_kw": 470.0}
    called, closed, still_open = add_bids(
        workspace, [terms | {"start": START + k * PERIOD} for k in (0, 1, 8)]
    )
    send_all(workspace, NOW)
    answer(workspace, START, f"{called.key},activated,,100", f"{closed.key},activated,,100")
    check(workspace, START)
    assert all(bid.id in announced(workspace, "undeliverable") for bid in (called, closed))
    assert operator.volumes_mw().get(still_open.key, 0) < 1
    for periods in (1, 2):
        deliver(workspace, START + periods * PERIOD)
    assert all(bid.id in announced(workspace, "failed_delivery") for bid in (called, closed))
