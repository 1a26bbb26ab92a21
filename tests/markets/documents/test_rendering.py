import csv
import io
import subprocess
import sys
import zipfile
from datetime import datetime

import openpyxl
import pytest
from lxml import etree

from tests.builders import NOW, START
from tests.markets.documents.samples import offer
from vbflex.errors import InputError
from vbflex.markets.documents import Party, render
from vbflex.markets.terms import Direction, Product
from vbflex.times import MADRID

PARTY = Party("18X-EXAMPLE----0", "FLEET-1")


def rendered(form, *offers, party=PARTY):
    return render(form, offers, document_id="doc-1", created_at=NOW, party=party)


def texts(content, path):
    return [found.text for found in etree.fromstring(content).iterfind(".//{*}" + path.replace("/", "/{*}"))]


def rows_of(content):
    return list(csv.DictReader(io.StringIO(content.decode())))


def test_a_csv_row_says_everything_about_a_bid():
    link = "mfrr-energy-20260719T1545Z-up"
    bid = offer(revision=2, volume_mw=10.0, price=-4.5, links=(link,), divisible=False, direct=True)
    assert rendered("csv", bid).decode().splitlines()[1] == (
        "mfrr-energy-20260719T1600Z-up-r2,mfrr-energy-20260719T1600Z-up,2,offer,mfrr,energy,"
        "2026-07-19T18:00:00+02:00,2026-07-19T18:15:00+02:00,up,up (consume less),10,-4.50,EUR/MWh,no,yes,"
        f"{link},9000.0,2026-07-19T17:35:00+02:00,18X-EXAMPLE----0,FLEET-1,doc-1"
    )


def test_the_period_before_the_clocks_go_back_ends_a_quarter_of_an_hour_later():
    [row] = rows_of(rendered("csv", offer(start=datetime(2026, 10, 25, 2, 45, tzinfo=MADRID))))
    assert (row["start"], row["end"]) == ("2026-10-25T02:45:00+02:00", "2026-10-25T02:00:00+01:00")


@pytest.mark.parametrize("text", ["=1+1", "#N/A", "007", "<a & b>"])
def test_text_stays_text_and_numbers_stay_numbers(text):
    party, bid = Party("X", text), offer(direction=Direction.DOWN, price=105.39000000000001)
    header, row = openpyxl.load_workbook(io.BytesIO(rendered("xlsx", bid, party=party))).active.rows
    cells = {title.value: (cell.value, cell.data_type) for title, cell in zip(header, row, strict=True)}
    assert cells["resource_id"] == (text, "s")
    assert (cells["volume_mw"], cells["price"]) == ((3, "n"), (105.39, "n"))
    assert cells["meaning"] == ("down (consume more)", "s")
    assert rows_of(rendered("csv", bid, party=party))[0]["resource_id"] == text.replace("=", "'=")
    assert texts(rendered("cim", bid, party=party), "registeredResource.mRID") == [text]


def test_a_workbook_holds_no_trace_of_the_real_clock():
    content = rendered("xlsx", offer())
    assert {entry.date_time for entry in zipfile.ZipFile(io.BytesIO(content)).infolist()} == {
        (1980, 1, 1, 0, 0, 0)
    }
    properties = openpyxl.load_workbook(io.BytesIO(content)).properties
    assert properties.created == properties.modified == NOW.replace(tzinfo=None)


def test_another_process_writes_the_same_bytes_and_loads_xml_libraries_only_on_demand():
    script = (
        "import sys, vbflex.pipeline.book.results, vbflex.pipeline.book.export\n"
        "assert not {'lxml', 'openpyxl'} & set(sys.modules)\n"
        "from tests.markets.documents.test_rendering import offer, rendered\n"
        "sys.stdout.buffer.write(b''.join(rendered(form, offer()) for form in ('csv', 'xlsx', 'cim')))"
    )
    other = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert other == b"".join(rendered(form, offer()) for form in ("csv", "xlsx", "cim"))


@pytest.mark.parametrize(
    ("fields", "process", "product", "price_element"),
    [
        ({"market": "afrr", "product": Product.CAPACITY}, "A51", "A01", "price.amount"),
        ({"market": "afrr"}, "A51", "A01", "energy_Price.amount"),
        ({"market": "mfrr"}, "A47", "A05", "energy_Price.amount"),
        ({"market": "mfrr", "direct": True}, "A47", "A07", "energy_Price.amount"),
        ({"market": "rr"}, "A46", "A01", "energy_Price.amount"),
    ],
)
def test_each_market_and_product_has_its_codes(fields, process, product, price_element):
    content = rendered("cim", offer(**fields))
    assert texts(content, "process.processType") == [process]
    assert texts(content, "standard_MarketProduct.marketProductType") == [product]
    assert texts(content, price_element) == ["110.00"]


def test_a_revision_keeps_its_mrid_and_a_link_makes_it_conditional():
    content = rendered("cim", offer(revision=1200, links=("earlier",), divisible=False))
    assert texts(content, "Bid_TimeSeries/mRID") == ["mfrr-energy-20260719T1600Z-up"]
    assert texts(content, "Reason/text") == ["mfrr-energy-20260719T1600Z-up-r1200"]
    assert texts(content, "Bid_TimeSeries/status/value") == ["A65"]
    assert texts(content, "Linked_BidTimeSeries/mRID") == ["earlier"]
    assert texts(content, "Linked_BidTimeSeries/status/value") == ["A55"]
    assert (texts(content, "divisible"), texts(content, "minimum_Quantity.quantity")) == (["A02"], [])


def test_a_cancellation_is_no_megawatts_under_the_same_mrid_without_links():
    cancelled = offer(cancelled=True, links=("earlier",))
    content = rendered("cim", cancelled)
    assert texts(content, "Bid_TimeSeries/mRID") == [cancelled.key]
    assert (texts(content, "quantity.quantity"), texts(content, "Linked_BidTimeSeries")) == (["0"], [])
    [row] = rows_of(rendered("csv", cancelled))
    assert (row["action"], row["volume_mw"], row["links"]) == ("cancel", "0", "")


@pytest.mark.parametrize(
    ("volume_mw", "price", "written"),
    [(1e-05, -0.0, ["0.00001", "0.00"]), (100.0, 105.39000000000001, ["100", "105.39"])],
)
def test_numbers_have_no_exponent_and_no_float_noise(volume_mw, price, written):
    content = rendered("cim", offer(volume_mw=volume_mw, price=price))
    assert texts(content, "quantity.quantity") + texts(content, "energy_Price.amount") == written


def test_local_times_are_written_in_utc_without_seconds():
    content = rendered("cim", offer(start=START.astimezone(MADRID)))
    assert (
        texts(content, "start") + texts(content, "end")
        == ["2026-07-19T16:00Z"] * 2 + ["2026-07-19T16:15Z"] * 2
    )


@pytest.mark.parametrize(
    ("party", "setting"),
    [
        (Party(None, None), "provider_eic"),
        (Party("X" * 17, None), "provider_eic"),
        (Party("X", "R" * 61), "resource_id"),
        (Party("X", "bell\a"), "resource_id"),
    ],
)
def test_an_identifier_that_the_schema_would_refuse_names_its_setting(party, setting):
    with pytest.raises(InputError, match=setting):
        rendered("cim", offer(), party=party)
