import random

import pytest

from tests.builders import NOW, START, add_bid, add_bids, stored
from tests.markets.documents.samples import acknowledgement, table
from vbflex.markets.terms import Status
from vbflex.pipeline.book.position import entry_of
from vbflex.pipeline.book.results import import_results
from vbflex.pipeline.book.review import Act, withdraw
from vbflex.pipeline.book.sending import EVERYTHING, open_book, submit
from vbflex.pipeline.workspace.alerts import open_alerts
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.store.bids import revisions
from vbflex.tables import TableError
from vbflex.times import PERIOD


def load(workspace, upload):
    return import_results(workspace, upload, stopped_at(NOW), "operator")


def taken(workspace):
    """Empty the outbox as its reader would, and return the id of the one document in it."""
    [path] = workspace.folder("outbox").iterdir()
    path.unlink()
    return path.stem


def send(workspace, *terms):
    bids = add_bids(workspace, terms)
    submit(workspace, stopped_at(NOW), EVERYTHING)
    return taken(workspace), *bids


def statuses(workspace, *bids):
    return [stored(workspace, bid).status for bid in bids]


def test_a_rejected_document_refuses_each_of_its_bids_with_the_system_operators_reason(workspace):
    document_id, named, other = send(workspace, {}, {"start": START + PERIOD})
    _, apart = send(workspace, {"start": START + 2 * PERIOD})
    assert load(workspace, acknowledgement(document_id, rejected=[(named.key, "Too dear")])).refusals == 2
    assert statuses(workspace, named, other, apart) == ["refused", "refused", "submitted"]
    assert [stored(workspace, bid).reason for bid in (named, other)] == [
        "Too dear (999)",
        "Gate closed (A02)",
    ]


def test_a_partly_rejected_document_refuses_only_the_bids_it_names(workspace):
    document_id, named, other = send(workspace, {}, {"start": START + PERIOD})
    report = load(
        workspace, acknowledgement(document_id, "A03", rejected=[(named.key, "No"), ("stranger", "No")])
    )
    assert (statuses(workspace, named, other), report.unknown) == (["refused", "submitted"], ["stranger"])


def test_an_acceptance_changes_no_bid_and_an_unknown_rejected_document_is_reported(workspace):
    document_id, bid = send(workspace, {})
    assert load(workspace, acknowledgement(document_id, "A01")).notes == [
        f"Document {document_id} was accepted."
    ]
    assert load(workspace, acknowledgement("stranger")).unknown == ["stranger"]
    assert statuses(workspace, bid) == ["submitted"]


def test_a_bid_cannot_be_refused_through_a_document_that_did_not_carry_it(workspace):
    document_id, _ = send(workspace, {})
    _, apart = send(workspace, {"start": START + PERIOD})
    with pytest.raises(TableError, match=f"was not in document {document_id}"):
        load(workspace, acknowledgement(document_id, rejected=[(apart.key, "No")]))


def test_a_refused_revision_leaves_the_earlier_one_standing_and_open_to_an_award(workspace):
    _, first = send(workspace, {})
    _, second = send(workspace, {"price": 120.0})
    refusal = table("bid_id,outcome,reason", f"{first.key},refused,Too late")
    assert load(workspace, refusal).notes == [
        f"Bid {second.id} was refused: Too late. {first.id} still stands, with 3 MW."
    ]
    assert statuses(workspace, first, second) == ["submitted", "refused"]
    with workspace.database.reading() as session:
        assert [alert.kind for alert in open_alerts(session)] == ["refused_bid"]
    load(workspace, table("bid_id,outcome", f"{first.key},awarded"))
    assert stored(workspace, first).awarded_mw == 3


def test_an_old_refusal_by_key_does_not_strike_a_revision_sent_since(workspace):
    _, first = send(workspace, {})
    refusal = table("bid_id,outcome", f"{first.key},refused")
    load(workspace, refusal)
    _, second = send(workspace, {"price": 100.0})
    assert load(workspace, refusal).repeats == 1
    assert statuses(workspace, first, second) == ["refused", "submitted"]


def test_a_table_can_refuse_a_cancellation(workspace):
    _, bid = send(workspace, {})
    withdraw(workspace, bid.id, None, Act("operator", stopped_at(NOW)))
    load(workspace, table("bid_id,outcome,reason", f"{bid.key},cancellation_refused,Too late"))
    bid = stored(workspace, bid)
    assert (bid.status, bid.reason) == ("submitted", "its cancellation was refused: Too late")


def test_whatever_is_refused_in_whatever_order_the_same_revision_stands_here_as_at_the_system_operator(
    workspace,
):
    generator = random.Random(3)

    def standing(key):
        with workspace.database.reading() as session:
            return [bid.id for bid in revisions(session, key) if bid.status is Status.SUBMITTED]

    for period in range(30):
        start, there, pending, delivered = START + period * PERIOD, [], [], []
        key = add_bid(workspace, start=start).key
        for _ in range(generator.randint(2, 6)):
            cancelling = standing(key) and generator.random() < 0.45
            bid_id = standing(key)[0] if cancelling else add_bid(workspace, start=start).id
            with open_book(workspace, stopped_at(NOW)) as book:
                (book.cancel if cancelling else book.offer)(entry_of(book.session, key), "test", "")
            document_id = taken(workspace)
            if generator.random() < 0.6:
                pending.append(document_id)
            else:
                there = [] if cancelling else [bid_id]
            if pending and generator.random() < 0.4:
                delivered.append(pending.pop(generator.randrange(len(pending))))
                load(workspace, acknowledgement(delivered[-1]))
        generator.shuffle(pending)
        for document_id in pending:
            load(workspace, acknowledgement(document_id))
        assert standing(key) == there
        for document_id in delivered + pending:
            assert load(workspace, acknowledgement(document_id, text="Said again")).refusals == 0
        assert standing(key) == there
