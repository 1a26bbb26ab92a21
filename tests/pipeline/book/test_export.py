import csv
import io
import json
from datetime import date, timedelta

import pytest
import typer
from lxml import etree
from typer.testing import CliRunner

from tests.builders import NOW, START, add_bid, add_bids, make_workspace, stored
from vbflex.cli.export import export
from vbflex.errors import InputError
from vbflex.markets.calendar import delivery_periods
from vbflex.markets.terms import Direction, Product, Status, bid_key
from vbflex.pipeline.book.export import export_bids
from vbflex.pipeline.book.review import Act, decide, withdraw
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.times import PERIOD

CIM = '[outbox]\nformats = ["cim"]\nprovider_eic = "18X-EXAMPLE----0"\nresource_id = "FLEET-1"'
DAYS = [(date(2026, 3, 29), 92), (date(2026, 7, 19), 96), (date(2026, 10, 25), 100)]
PRODUCTS = {
    "es-2023": [("afrr", Product.CAPACITY), ("rr", Product.ENERGY)],
    "es-2026": [("afrr", Product.ENERGY), ("mfrr", Product.ENERGY)],
}


@pytest.fixture(scope="module", params=[(*day, rule_set) for day in DAYS for rule_set in PRODUCTS], ids=str)
def traded_day(request, tmp_path_factory):
    """A day's bids are sent; the second is then revised, and the third withdrawn."""
    day, count, rule_set = request.param
    workspace = make_workspace(tmp_path_factory.mktemp("day") / "workspace", CIM, rule_set)
    starts = delivery_periods(day)
    now = starts[0] - timedelta(hours=12)
    expected = {}
    for market, product in PRODUCTS[rule_set]:
        terms = [
            {
                "market": market,
                "product": product,
                "start": start,
                "volume_mw": 2.0 + k % 9,
                "price": k * 1.07 - 20,
            }
            for k, start in enumerate(starts)
        ]
        for k, one in enumerate(terms):
            one["direction"] = Direction.DOWN if k % 2 else Direction.UP
            if market == "mfrr" and k > 3:
                one["links"] = [
                    bid_key(market, product, b["start"], b["direction"]) for b in terms[k - 2 : k]
                ]
                one["direct"], one["divisible"] = k % 3 == 0, k % 5 > 0
        bids = add_bids(workspace, terms, now)
        submit(workspace, stopped_at(now), EVERYTHING)
        add_bid(workspace, now, **terms[1] | {"volume_mw": 1.0})
        submit(workspace, stopped_at(now), EVERYTHING)
        withdraw(workspace, bids[2].id, None, Act("test", stopped_at(now)))
        volumes = {bid.key: bid.volume_mw for bid in bids} | {bids[1].key: 1, bids[2].key: 0}
        expected[f"bids-{day}-{market}-{product}.xml"] = volumes
    everything = [Status.SUBMITTED, Status.WITHDRAWN]
    return workspace, export_bids(workspace, "cim", now, statuses=everything), expected, count


def test_every_exported_and_sent_document_validates(traded_day, reference_data):
    workspace, exported, _, _ = traded_day
    schema = etree.XMLSchema(file=str(reference_data / "cim/xsd/iec62325-451-7-reservebiddocument_v7_4.xsd"))
    documents = [*exported.values(), *(path.read_bytes() for path in workspace.folder("outbox").iterdir())]
    assert len(documents) == 8
    for content in documents:
        schema.assertValid(etree.fromstring(content))


def parsed_independently(content):
    parser = pytest.importorskip("nexa_mfrr_eam.xml.deserialize", reason="it needs Python 3.13 or earlier")
    return parser.deserialize_reserve_bid_document(content)


def test_an_independent_parser_reads_back_the_same_volumes(traded_day):
    _, exported, expected, count = traded_day
    assert exported.keys() == expected.keys()
    for name, content in exported.items():
        read = parsed_independently(content)
        assert {bid.mrid: bid.period.point.quantity for bid in read.bid_time_series} == expected[name]
        assert len(read.bid_time_series) == count
        assert read.reserve_bid_period_end - read.reserve_bid_period_start == count * PERIOD
        links = sum(len(bid.linked_bid_time_series) for bid in read.bid_time_series)
        assert links == (2 * (count - 4) - 1 if "mfrr" in name else 0)  # one was to the withdrawn bid


def exported_ids(workspace, **filters):
    [content] = export_bids(workspace, "csv", NOW, **filters).values()
    return [row["bid_id"] for row in csv.DictReader(io.StringIO(content.decode()))]


def test_an_export_has_one_revision_of_each_bid_that_may_be_offered_and_changes_none(workspace):
    sent, replaced = add_bids(workspace, [{}, {"start": START + PERIOD}])
    submit(workspace, stopped_at(NOW), EVERYTHING)
    newer, rejected = add_bids(workspace, [{"start": START + PERIOD}, {"start": START + 2 * PERIOD}])
    decide(workspace, {rejected.id: None}, Status.REJECTED, Act("test", stopped_at(NOW)))
    add_bid(workspace, volume_mw=0.0)
    assert exported_ids(workspace) == [sent.id, newer.id]
    assert exported_ids(workspace, statuses=[Status.SUBMITTED]) == [sent.id, replaced.id]
    assert (stored(workspace, newer).status, stored(workspace, newer).version) == (Status.PROPOSED, 1)


def test_filters_choose_by_local_day_market_and_direction(workspace):
    midnight = START + timedelta(hours=6)
    late, down, afrr = add_bids(
        workspace, [{"start": midnight}, {"direction": Direction.DOWN}, {"market": "afrr"}]
    )
    assert exported_ids(workspace, day=date(2026, 7, 20)) == [late.id]
    assert exported_ids(workspace, direction=Direction.DOWN) == [down.id]
    assert exported_ids(workspace, market="afrr") == [afrr.id]


def test_an_old_cancellation_is_not_exported_once_the_bid_has_been_sent_again(workspace):
    first = add_bid(workspace)
    submit(workspace, stopped_at(NOW), EVERYTHING)
    add_bid(workspace, volume_mw=0.0)
    submit(workspace, stopped_at(NOW), EVERYTHING)
    assert exported_ids(workspace, statuses=[Status.WITHDRAWN]) == [first.id]
    add_bid(workspace)
    submit(workspace, stopped_at(NOW), EVERYTHING)
    with pytest.raises(InputError, match="nothing to export"):
        exported_ids(workspace, statuses=[Status.WITHDRAWN])


@pytest.mark.parametrize(
    ("form", "filters", "words"),
    [
        ("pdf", {}, "no format 'pdf'"),
        ("csv", {"market": "rr"}, "Choose afrr or mfrr"),
        ("csv", {"statuses": [Status.REJECTED]}, "rejected is not on offer"),
        ("csv", {"day": date(2026, 1, 1)}, "nothing to export: no bid for 2026-01-01"),
        ("cim", {}, "outbox.provider_eic"),
    ],
)
def test_an_export_that_cannot_be_made_says_why(workspace, form, filters, words):
    add_bid(workspace)
    with pytest.raises(InputError, match=words):
        export_bids(workspace, form, NOW, **filters)


def test_a_simulated_workspace_exports_xml_under_a_fictitious_name(tmp_path):
    workspace = make_workspace(tmp_path / "demo", "[simulation]\nenabled = true")
    add_bid(workspace)
    [content] = export_bids(workspace, "cim", NOW).values()
    assert parsed_independently(content).sender_mrid == "DEMO-NOT-AN-EIC"


def run_export(workspace, out, *arguments):
    app = typer.Typer()
    app.command()(export)
    arguments = ["--workspace", str(workspace.root), "--out", str(out), *arguments]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def test_the_command_writes_and_names_its_files(workspace, tmp_path):
    add_bid(workspace)
    done = run_export(workspace, tmp_path / "out", "--format", "xlsx", "--day", "2026-07-19", "--json")
    assert json.loads(done.stdout) == {"files": [str(tmp_path / "out" / "bids-2026-07-19.xlsx")]}
    assert (tmp_path / "out" / "bids-2026-07-19.xlsx").read_bytes().startswith(b"PK")


def test_bids_that_break_a_rule_are_all_named_and_nothing_is_written(workspace, tmp_path):
    _, odd, dear = add_bids(
        workspace, [{}, {"market": "afrr", "volume_mw": 1.5}, {"start": START + PERIOD, "price": 2e4}]
    )
    with pytest.raises(InputError, match=f"(?s)refuse 2 bids.*{odd.id}.*steps of 1 MW.*{dear.id}.*15,000"):
        run_export(workspace, tmp_path / "out", "--format", "csv")
    assert not (tmp_path / "out").exists()


def test_an_export_may_not_go_to_the_outbox(workspace):
    add_bid(workspace)
    with pytest.raises(InputError, match="is the outbox"):
        run_export(workspace, workspace.folder("outbox"), "--format", "csv")
    assert list(workspace.folder("outbox").iterdir()) == []
