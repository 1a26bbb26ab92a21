import csv

import pytest

from tests.builders import NOW, START, add_bid, make_workspace, stored
from tests.pipeline.worlds import bids, everything
from vbflex.markets.terms import Direction, Status
from vbflex.pipeline.book.awards import record_activation, record_refusal
from vbflex.pipeline.book.commitments import commitments
from vbflex.pipeline.book.lifecycle import ConflictError, RefusedChangeError
from vbflex.pipeline.book.position import entry_of
from vbflex.pipeline.book.review import Act, decide, edit, price_warning, send_now, withdraw
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import audit_trail
from vbflex.store.tables import Activation, Bid
from vbflex.times import MINUTE

GATE = START - 25 * MINUTE
ACT = Act("operator", stopped_at(NOW), "because")


@pytest.fixture
def workspace(tmp_path, database_url):
    return make_workspace(tmp_path)


def statuses(workspace):
    return [bid.status for bid in bids(workspace)]


def outbox_volumes(workspace):
    files = sorted(workspace.folder("outbox").iterdir())
    return [
        float(row["volume_mw"])
        for path in files
        for row in csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines())
    ]


def test_every_change_is_audited_with_who_when_and_why(workspace):
    bid = add_bid(workspace)
    for decision in (Status.REJECTED, Status.APPROVED):
        decide(workspace, {bid.id: None}, decision, ACT)
    submit(workspace, stopped_at(NOW + MINUTE), EVERYTHING)
    with workspace.database.reading() as session:
        trail = [(row.old_status, row.new_status, row.actor, row.at) for row in audit_trail(session, bid.key)]
    assert trail == [
        (None, "proposed", "test", NOW),
        ("proposed", "rejected", "operator", NOW),
        ("rejected", "approved", "operator", NOW),
        ("approved", "submitted", "vbflex", NOW + MINUTE),
    ]


def test_nothing_is_sent_or_changed_at_the_gate(workspace):
    bid, late = add_bid(workspace), Act("operator", stopped_at(GATE))
    for attempt in (
        lambda: send_now(workspace, bid.id, None, late),
        lambda: edit(workspace, bid.id, None, late, price=120.0),
    ):
        with pytest.raises(RefusedChangeError, match=r"closed at 2026-07-19 17:35\+02:00"):
            attempt()
    assert submit(workspace, stopped_at(GATE), EVERYTHING) == []
    assert (statuses(workspace), outbox_volumes(workspace)) == (["expired"], [])


def test_a_rejection_holds_for_later_revisions_even_across_one_below_the_minimum(workspace):
    decide(workspace, {add_bid(workspace).id: None}, Status.REJECTED, ACT)
    add_bid(workspace, volume_mw=0.0)
    add_bid(workspace, volume_mw=2.0)
    assert statuses(workspace) == ["superseded", "superseded", "rejected"]


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"volume_mw": 2.0}, "approved"),
        ({"volume_mw": 4.0}, "proposed"),
        ({"volume_mw": 2.0, "price": 111.0}, "proposed"),
    ],
)
def test_an_approval_holds_only_for_a_lower_volume(workspace, change, status):
    decide(workspace, {add_bid(workspace).id: None}, Status.APPROVED, ACT)
    assert add_bid(workspace, **change).status == status


def test_a_submitted_bid_stands_until_its_successor_is_sent(workspace):
    add_bid(workspace)
    submit(workspace, stopped_at(NOW), EVERYTHING)
    add_bid(workspace, volume_mw=2.0)
    assert statuses(workspace) == ["submitted", "proposed"]
    submit(workspace, stopped_at(NOW + MINUTE), EVERYTHING)
    assert (statuses(workspace), outbox_volumes(workspace)) == (["superseded", "submitted"], [3, 2])


def test_a_submitted_bid_that_falls_below_the_minimum_is_cancelled(workspace):
    add_bid(workspace)
    submit(workspace, stopped_at(NOW), EVERYTHING)
    add_bid(workspace, volume_mw=0.0)
    submit(workspace, stopped_at(NOW + MINUTE), EVERYTHING)
    assert (statuses(workspace), outbox_volumes(workspace)) == (["withdrawn", "below_minimum"], [3, 0])


def test_a_withdrawn_bid_is_not_sent_again_by_the_next_run(workspace):
    bid = send_now(workspace, add_bid(workspace).id, None, ACT)
    withdraw(workspace, bid.id, bid.version, Act("operator", stopped_at(NOW + MINUTE)))
    add_bid(workspace)
    submit(workspace, stopped_at(NOW + 2 * MINUTE), EVERYTHING)
    assert (statuses(workspace), outbox_volumes(workspace)) == (["withdrawn", "rejected"], [3, 0])


def test_the_second_of_two_editors_is_told_and_a_batch_is_all_or_nothing(workspace):
    first, second = add_bid(workspace), add_bid(workspace, direction=Direction.DOWN)
    decide(workspace, {second.id: second.version}, Status.REJECTED, ACT)
    with pytest.raises(ConflictError, match=r"operator made .* rejected \(because\)"):
        decide(workspace, {first.id: first.version, second.id: second.version}, Status.APPROVED, ACT)
    assert stored(workspace, first).status == "proposed"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"volume_mw": 4.0}, "more than the 3,250 kW"),
        ({"volume_mw": 1.5}, "steps of 1 MW"),
        ({"volume_mw": 0.0}, "volumes from 1 MW"),
        ({"volume_mw": float("nan")}, "nan MW"),
        ({"price": 100.005}, "whole cents"),
        ({"price": float("nan")}, "whole cents"),
        ({"price": 15_000.01}, "±15,000"),
    ],
)
def test_an_edit_outside_the_rules_is_refused_and_leaves_no_trace(workspace, change, cause):
    bid = add_bid(workspace)
    before = everything(workspace)
    with pytest.raises(RefusedChangeError, match=cause):
        edit(workspace, bid.id, None, ACT, **change)
    assert everything(workspace) == before


def test_an_edit_is_a_new_revision_and_a_losing_price_gets_a_warning(workspace):
    edited = edit(workspace, add_bid(workspace).id, 1, ACT, price=90.0, volume_mw=2.0, divisible=False)
    assert (edited.revision, edited.price, edited.volume_mw, edited.divisible) == (2, 90, 2, False)
    assert "breaks even at 95.00" in price_warning(edited)


@pytest.mark.parametrize(
    ("baseline_kw", "status"), [(9500.0, "submitted"), (10_300.0, "withdrawn"), (5000.0, "withdrawn")]
)
def test_a_sent_bid_outlives_an_unapproved_successor_only_if_its_own_baseline_is_still_covered(
    workspace, monkeypatch, baseline_kw, status
):
    """3 MW up from 9,000 kW means consuming 6,000 kW. The successor guarantees 4,250 kW below its baseline."""
    monkeypatch.setenv("VBFLEX_MARKETS__MFRR__APPROVAL", "manual")
    workspace = Workspace(workspace.root)
    send_now(workspace, add_bid(workspace).id, None, ACT)
    add_bid(workspace, volume_mw=4.0, baseline_kw=baseline_kw)
    submit(workspace, stopped_at(GATE - 2 * MINUTE), EVERYTHING)
    assert statuses(workspace) == [status, "proposed"]


def test_a_refused_bid_keeps_its_power_until_the_gate_since_it_can_be_corrected(workspace):
    bid = send_now(workspace, add_bid(workspace).id, None, ACT)
    with workspace.database.writing() as session:
        record_refusal(session, entry_of(session, bid.key).messages[0], "wrong price", NOW, "test")
        assert [commitments(session, workspace.rules, NOW, now)[0].binds for now in (NOW, GATE)] == [
            True,
            False,
        ]
    assert edit(workspace, bid.id, None, ACT, price=120.0).status == "proposed"


def test_after_a_short_activation_the_rest_of_the_period_is_still_owed(workspace):
    bid = send_now(workspace, add_bid(workspace).id, None, ACT)
    with workspace.database.writing() as session:
        call = Activation(
            bid_id=bid.id, start=START, end=START + 2 * MINUTE, volume_mw=1.0, received_at=START
        )
        record_activation(session, session.get_one(Bid, bid.id), call, "test")
        [(_, owed)] = commitments(session, workspace.rules, START, START)
    assert [kw for call in owed.calls for kw in call.power_kw] == [1000] * 2 + [3000] * 13
