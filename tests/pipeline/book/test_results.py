import json
import random
import re
from datetime import timedelta

import pytest
from sqlmodel import SQLModel, select

from tests.builders import NOW, START, add_bid, add_bids, stored
from tests.markets.documents.samples import acknowledgement, document, series, table
from vbflex.markets.terms import Direction, Product, Status
from vbflex.pipeline.book.results import ResultsReport, import_results
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.workspace.alerts import open_alerts
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.store.tables import Activation
from vbflex.tables import TableError, Upload
from vbflex.times import MINUTE, PERIOD

LATER = START - timedelta(minutes=8)
HEADER = "bid_id,outcome,volume_mw,price,start,end,reason"


def sent(workspace, *terms):
    bids = add_bids(workspace, terms)
    submit(workspace, stopped_at(NOW), EVERYTHING)
    return bids


def load(workspace, upload):
    return import_results(workspace, upload, stopped_at(LATER), "operator")


def everything(workspace):
    with workspace.database.connection(write=False) as connection:
        return {name: connection.execute(t.select()).all() for name, t in SQLModel.metadata.tables.items()}


def activations(workspace):
    """Minutes from `START`, MW and price."""
    with workspace.database.reading() as session:
        rows = session.exec(select(Activation).order_by(Activation.start)).all()
    return [
        ((a.start - START) / MINUTE, (a.end - START) / MINUTE, a.volume_mw, a.price_eur_mwh) for a in rows
    ]


def test_a_table_records_each_outcome_and_a_second_import_changes_nothing(workspace):
    won, lost, refused, called = sent(workspace, *({"start": START + k * PERIOD} for k in range(4)))
    upload = table(
        HEADER,
        f"{won.id},awarded,2,120.5,,,",
        f"{lost.key},not_awarded,,,,,",
        f"{refused.key},refused,,,,,=1+1",
        f"{called.id},activated,3,,,,",
    )
    assert load(workspace, upload) == ResultsReport(
        1, 1, 1, 1, 0, [], [f"Bid {refused.id} was refused: =1+1."]
    )
    won, lost, refused, called = (stored(workspace, bid) for bid in (won, lost, refused, called))
    assert (won.status, won.awarded_mw, won.awarded_price) == (Status.AWARDED, 2, 120.5)
    assert (lost.status, called.status) == (Status.NOT_AWARDED, Status.AWARDED)
    assert (refused.status, refused.reason) == (Status.REFUSED, "=1+1")
    assert activations(workspace) == [(45, 60, 3, None)]
    before = everything(workspace)
    assert load(workspace, upload) == ResultsReport(0, 0, 0, 0, 4, [], [])
    assert everything(workspace) == before


def test_a_key_means_the_revision_that_was_sent(workspace):
    sent(workspace, {})
    [second] = sent(workspace, {"volume_mw": 2.0})
    third = add_bid(workspace, volume_mw=1.0)
    load(workspace, table("bid_id,outcome", f"{second.key},awarded"))
    assert (stored(workspace, second).awarded_mw, stored(workspace, third).status) == (2, Status.EXPIRED)


def test_a_varying_signal_is_several_rows_in_madrid_time(workspace):
    [bid] = sent(workspace, {"market": "afrr"})
    rows = [("18:00", "18:04", 1.25), ("18:04", "18:09", 0), ("18:09", "18:15", 3)]
    lines = [f"{bid.key},activated,{mw},99,2026-07-19 {start},2026-07-19 {end}," for start, end, mw in rows]
    assert load(workspace, table(HEADER, *lines)).activations == 2
    assert activations(workspace) == [(0, 4, 1.25, 99), (9, 15, 3, 99)]


def test_a_bid_that_lost_the_auction_is_activated_directly_in_mid_period(workspace):
    [bid] = sent(workspace, {"direct": True})
    auction = document("ReserveAllocationResult", series(bid.key, [0]))
    assert load(workspace, auction).not_awarded == 1
    load(workspace, document("Activation", series(bid.key, [2], "16:09", "16:30", "PT21M")))
    assert activations(workspace) == [(9, 30, 2, None)]
    assert load(workspace, auction).repeats == 1
    assert stored(workspace, bid).status is Status.AWARDED


def test_an_activation_defaults_to_what_was_awarded_and_can_be_priced_later(workspace):
    [bid] = sent(workspace, {"direct": True})
    called = f"{bid.id},activated,,{{}},2026-07-19 18:09,,"
    load(workspace, table(HEADER, called.format(""), f"{bid.id},awarded,2,,,,"))
    assert load(workspace, table(HEADER, called.format(130))).activations == 1
    assert activations(workspace) == [(9, 30, 2, 130)]


def test_an_allocation_gives_each_product_its_own_price(workspace):
    capacity, energy = sent(workspace, {"market": "afrr", "product": Product.CAPACITY}, {})
    prices = "<price.amount>12.5</price.amount><energy_Price.amount>-4.5</energy_Price.amount>"
    load(
        workspace,
        document("ReserveAllocationResult", "".join(series(b.key, point=prices) for b in (capacity, energy))),
    )
    assert (stored(workspace, capacity).awarded_price, stored(workspace, energy).awarded_price) == (
        12.5,
        -4.5,
    )


def test_a_bad_file_imports_nothing_and_lists_all_its_problems(workspace):
    good, bid = sent(workspace, {"direction": Direction.DOWN}, {})
    unsent = add_bid(workspace, market="afrr", start=START + 4 * PERIOD)
    day = "2026-07-19"
    faults = {
        f"{bid.id},won,,,,,": "outcome is 'won'",
        f"{bid.id},awarded,-1,,,,": "without a sign",
        f"{bid.id},not_awarded,2,,,,": "but the bid is not awarded",
        f"{bid.id},awarded,4,,,,": "offered 3 MW",
        f"{bid.id},awarded,1,,2026-07-20 18:00,,": "not for 2026-07-20 18:00",
        f"{bid.id},activated,1,,{day} 18:09,{day} 18:30,": "can be activated from",
        f"{bid.id},activated,1,,{day} 18:09:00,{day} 18:09:04,": "lasts no whole minute",
        f"{bid.id},cancellation_refused,,,,,": "never withdrawn",
        f"{good.id},awarded,1,31,,,": "a different price",
        f"{unsent.id},awarded,,,,,": "was never sent",
    }
    before = everything(workspace)
    with pytest.raises(TableError) as refused:
        load(workspace, table(HEADER, f"{good.id},awarded,1,30,,,", *faults, "stranger,awarded,,,,,"))
    assert [problem.line for problem in refused.value.problems] == list(range(3, len(faults) + 3))
    for words, problem in zip(faults.values(), refused.value.problems, strict=True):
        assert words in problem.message
    assert everything(workspace) == before


def test_answers_that_contradict_the_bid_or_each_other_are_refused(workspace):
    [bid] = sent(workspace, {})
    with pytest.raises(TableError, match="both awarded and not awarded"):
        load(workspace, table("bid_id,outcome", f"{bid.id},awarded", f"{bid.key},not awarded"))
    down = "<flowDirection.direction>A02</flowDirection.direction>"
    with pytest.raises(TableError, match=r"is up \(consume less\), not down"):
        load(workspace, document("Activation", series(bid.key, head=down)))


def test_an_unknown_id_is_reported_and_alerted_while_the_known_are_imported(workspace, tmp_path, cli):
    bid, other = sent(workspace, {}, {"market": "afrr"})
    (tmp_path / "results.csv").write_text(f"bid_id,outcome\nstranger,awarded\n{bid.id},awarded\n")
    command = ("results", "import", tmp_path / "results.csv", "--workspace", workspace.root)
    done = cli(*command, "--json", "--now", "2026-07-19 17:52")
    assert done.returncode == 2
    assert "1 unknown id: 'stranger'" in done.stderr
    assert (json.loads(done.stdout)["awarded"], json.loads(done.stdout)["unknown"]) == (1, ["stranger"])
    assert stored(workspace, bid).status is Status.AWARDED
    with workspace.database.reading() as session:
        assert [(alert.kind, alert.raised_at) for alert in open_alerts(session)] == [("unknown_bid", LATER)]

    (tmp_path / "results.csv").write_text(f"bid_id,outcome\n{other.id},awarded\n")
    assert cli(*command).returncode == 0
    with workspace.database.reading() as session:
        assert open_alerts(session) == []


def test_any_bytes_give_a_report_or_a_clear_error(workspace):
    [bid] = sent(workspace, {"direct": True})
    declaration = b'<?xml version="1.0" encoding="cp1252"?>'
    originals = [
        table(HEADER, f"{bid.key},activated,2,99.5,2026-07-19 18:09,2026-07-19 18:30,why").content,
        declaration + document("Activation", series(bid.key, [1, 2, 3], resolution="PT5M")).content,
        document("ReserveAllocationResult", series(bid.key, point="<price.amount>3</price.amount>")).content,
        acknowledgement("doc", rejected=[(bid.key, "why")]).content,
    ]
    oddities = [
        *(
            b"",
            b"0",
            b"-1",
            b"1e999",
            b"1e300",
            b"NaN",
            b"9" * 400,
            b"9999",
            b"0001",
            b"\0",
            b"\xff",
            b"<",
            b"&",
        ),
        *(b'"', b"\n", b",", b"&#0;", b"&#x202e;", b"idna", b"hex", b"unicode_escape", b"refused", b"A02"),
    ]
    generator, reports = random.Random(19), 0
    for _ in range(600):
        pieces = re.split(rb"([A-Za-z]+\d*|\d+)", generator.choice(originals))
        for _ in range(generator.randint(1, 2)):
            values = [at for at, piece in enumerate(pieces) if re.search(rb"\d", piece)]
            at = generator.choice(values) if generator.random() < 0.7 else generator.randrange(len(pieces))
            pieces[at] = generator.choice(oddities) if generator.random() < 0.8 else generator.randbytes(3)
        try:
            reports += isinstance(load(workspace, Upload("file", b"".join(pieces))), ResultsReport)
        except TableError as error:
            assert all(line.startswith("file") and line.isprintable() for line in str(error).split("\n"))
    assert 0 < reports < 600
