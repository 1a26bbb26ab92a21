import io
import random
import re
from datetime import UTC, datetime

import pandas as pd
import pytest

from tests.markets.documents.samples import acknowledgement, document, series, table
from vbflex.markets.documents.answer_files import looks_like_results, read_answers
from vbflex.tables import TableError, Upload
from vbflex.times import MADRID

NEEDS_MINIMUM = "Minimum quantity required for divisible bids (999)"
# The first 8 characters of the bid, the verdict, direction, MW, energy price, start, minutes and reason.
ROWS = {
    "SN_Activation_MarketDocument_Direct_Request": [
        ("45fb8cb1", "activated", "up", 10, None, "2022-02-04 13:24", 21, ""),
    ],
    "SN_Activation_MarketDocument_Scheduled_Request": [
        ("cbe9e8ab", "activated", "up", 15, None, "2021-11-22 22:45", 15, ""),
        ("6ce03f0d", "activated", "up", 57, None, "2021-11-22 22:45", 15, ""),
    ],
    "mFRR_E_1_Activation_MarketDocument": [
        ("3ebc7225", "activated", "down", 1, None, "2025-04-08 12:30", 15, ""),
    ],
    "mFRR_E_3_ReserveAllocationResult_MarketDocument": [
        ("d151a1bc", "awarded", "down", 5, -4.5, "2025-04-08 11:30", 15, ""),
    ],
    "SN_Negative_Acknowledgement_MarketDocument_TimeSeries_level": [
        (bid, "refused", None, None, None, None, None, NEEDS_MINIMUM)
        for bid in ("7f224225", "9e3a09d6", "710fd9c0")
    ],
}
RECEIPTS = {
    "SN_Negative_Acknowledgement_MarketDocument_TimeSeries_level": (
        "783ae5d5",
        "Message fully rejected. (A02)",
    ),
    "SN_Negative_Acknowledgement_MarketDocument_Document_level": (
        "159469d3",
        "The Message reference 159469d3-de12-4b14 is not an UUID. (A02)",
    ),
    "aFRR_E_3_Acknowledgement_MarketDocument": (
        "1d093947",
        "Message was received after deadline, GateClosure. (A02)",
    ),
    "aFRR_E_2_Acknowledgement_MarketDocument": ("632146ca", None),
    "mFRR_E_4_Acknowledgement_MarketDocument": ("7a963d8f", None),
    "SN_Positive_Acknowledgement_MarketDocument": ("e8c4962e", None),
}


def read(upload):
    found = read_answers(upload, MADRID)
    if found.problems:
        raise TableError(found.name, found.problems)
    return found


def stretches(upload):
    return [(f"{row.start:%H:%M}", f"{row.end:%H:%M}", row.volume_mw) for row in read(upload).rows]


def test_every_real_answer_reads_as_it_is_written_and_no_bid_document_does(reference_data):
    examples = {
        path.stem: Upload(path.name, path.read_bytes())
        for path in (reference_data / "cim/examples").iterdir()
    }
    assert {name for name, upload in examples.items() if looks_like_results(upload)} == {*ROWS, *RECEIPTS}
    for name, upload in examples.items():
        if "ReserveBid" in name:
            with pytest.raises(TableError, match="'ReserveBid_MarketDocument', not an Activation"):
                read(upload)
            continue
        found = read(upload)
        rows = [
            (
                *(row.bid[:8], row.verdict, row.direction, row.volume_mw, row.energy_price),
                row.start and f"{row.start:%Y-%m-%d %H:%M}",
                row.start and (row.end - row.start).total_seconds() / 60,
                row.reason,
            )
            for row in found.rows
        ]
        assert rows == ROWS.get(name, []), name
        assert (found.receipt and (found.receipt.document_id[:8], found.receipt.rejection)) == RECEIPTS.get(
            name
        )


@pytest.mark.parametrize(
    ("declared", "actual"),
    [
        *((name, name) for name in ("UTF-8", "UTF-16", "UTF-32", "UTF-16BE", "ISO-8859-15", "cp1252")),
        ("UTF-8", "utf-16"),
        ("UTF-16", "utf-8"),
        ("ISO-8859-1", "utf-8-sig"),
    ],
)
def test_xml_reads_alike_in_any_encoding(declared, actual):
    body = acknowledgement("doc", text="Más de 15.000 €").content.decode()
    upload = Upload("a.xml", f'\n<?xml version="1.0" encoding="{declared}"?>\n{body}'.encode(actual))
    assert looks_like_results(upload)
    assert read(upload).receipt.rejection == "Más de 15.000 € (A02)"


def test_prefixes_comments_and_white_space_do_not_matter():
    plain = document("Activation", series("bid", ["\n 1<!-- twelve -->2 "])).content
    prefixed = re.sub(rb"<(/?)(?=\w)", rb"<\1ns0:", plain).replace(b"xmlns=", b"xmlns:ns0=")
    assert looks_like_results(Upload("a.xml", prefixed))
    assert stretches(Upload("a.xml", prefixed)) == [("16:00", "16:15", 12)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_doctype_is_refused_and_its_entity_is_not_read(tmp_path, encoding):
    (tmp_path / "private.txt").write_text("private words")
    doctype = f'<!-- note -->\n<!DOCTYPE a [<!ENTITY e SYSTEM "{(tmp_path / "private.txt").as_uri()}">]>'
    content = doctype + acknowledgement("doc", text="&e;").content.decode()
    with pytest.raises(TableError, match="has a DOCTYPE") as refused:
        read(Upload("a.xml", content.encode(encoding)))
    assert "private words" not in str(refused.value)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"start": "16:08:40", "end": "16:30:00.2", "resolution": "PT21M20.2S"}, [("16:09", "16:30", 2)]),
        ({"quantities": [1, None, 3], "resolution": "PT5M"}, [("16:00", "16:05", 1), ("16:10", "16:15", 3)]),
        (
            {"quantities": [1, None, 3], "resolution": "PT5M", "head": "<curveType>A03</curveType>"},
            [("16:00", "16:10", 1), ("16:10", "16:15", 3)],
        ),
        ({"resolution": "PT1H"}, [("16:00", "16:15", 2)]),
        (
            {"quantities": [1500], "head": "<measure_Unit.name>KWT</measure_Unit.name>"},
            [("16:00", "16:15", 1.5)],
        ),
    ],
)
def test_points_become_stretches_of_whole_minutes(fields, expected):
    assert stretches(document("Activation", series("bid", **fields))) == expected


def test_every_faulty_series_is_listed_with_its_line():
    faults = {
        "quantity is 'NaN', not a number": {"quantities": ["NaN"]},
        "quantity is '1,5', not a number": {"quantities": ["1,5"]},
        "a size without a sign": {"quantities": [-3]},
        "position is '2'": {"quantities": [1, 1]},
        "has no Point": {"quantities": []},
        "not later than its start": {"end": "16:00"},
        "not a time with its zone": {"end": "25:00"},
        "not a duration": {"resolution": "PT0M"},
        "not EUR": {"head": "<currency_Unit.name>NOK</currency_Unit.name>"},
        "not MAW": {"head": "<measurement_Unit.name>MWH</measurement_Unit.name>"},
        "not A10 (ordered)": {"head": "<marketObjectStatus.status>A09</marketObjectStatus.status>"},
        "more than one quantity": {"point": "<quantity>3</quantity>"},
    }
    found = read_answers(document("Activation", "".join(series("b", **f) for f in faults.values())), MADRID)
    assert [problem.line for problem in found.problems] == list(range(2, len(faults) + 2))
    for words, problem in zip(faults, found.problems, strict=True):
        assert words in problem.message


def test_an_acknowledgement_that_neither_accepts_nor_rejects_is_not_guessed_at():
    with pytest.raises(TableError, match=r"does not say whether.*Partly wrong \(A03\)"):
        read(acknowledgement("doc", "A03", "Partly wrong"))


def test_a_spanish_spreadsheet_reads_with_its_own_words_and_clock():
    upload = table(
        "Oferta;Resultado;Potencia (kW);Precio;Inicio",
        "b;No asignada;;;",
        "c;Activada;1500;-4,5;2026-07-19 18:09",
    )
    lost, called = read(upload).rows
    assert (lost.verdict, lost.volume_mw, lost.start) == ("not_awarded", None, None)
    assert (called.verdict, called.volume_mw, called.price) == ("activated", 1.5, -4.5)
    assert called.start == datetime(2026, 7, 19, 16, 9, tzinfo=UTC)


def test_a_missing_volume_is_remarked_on():
    found = read(table("bid_id,outcome,volume_mw", "a,awarded,2", "b,awarded,n/a", "c,refused,"))
    assert found.notes == ["Took the full volume where volume_mw is empty: line 3."]


def workbook(**columns):
    content = io.BytesIO()
    pd.DataFrame(columns).to_excel(content, index=False)
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"bid_id,outcome\nb,awarded\n", True),
        (b"bid_id,outcome\n" + b"b,awarded\n" * 300_000, True),
        (b"bid_id,outcome\nb,awarded\n\0", True),
        ("Bid ID;Outcome\nb;awarded\n".encode("utf-16"), True),
        (b'[{"bid_id": "b", "outcome": "awarded"}]', True),
        (workbook(bid_id=["b"], outcome=["awarded"]), True),
        (workbook(device_id=["b"], kind=["fridge"]), False),
        (b"id,kind,status\n1,fridge,on\n", False),
        (b"time,temp_air_c\n2026-07-19 18:00,31\n", False),
        (b"<html><body>Activation_MarketDocument</body></html>", False),
        (b"", False),
    ],
    ids=range(11),
)
def test_answers_are_told_from_other_files_by_content(content, expected):
    assert looks_like_results(Upload("file", content)) is expected


def test_any_bytes_are_sorted_without_an_error():
    generator = random.Random(5)
    openings = [b"", b"<", b"PK\x03\x04", b"PAR1\x15", b"\xff\xfe", b"[{", b"<?xml ", b"<!--"]
    for opening in openings * 20:
        assert not looks_like_results(Upload("file", opening + generator.randbytes(generator.randrange(200))))
