import io
import json
import pickle
import zipfile
from datetime import UTC, datetime

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.tables.samples import upload, workbook
from vbflex.tables import Column, TableError, decode_text, read_table, sources

COLUMNS = (
    Column("device_id", "text", required=True),
    Column("power_kw", "number", "kw", required=True),
    Column("is_on", "flag"),
    Column("time", "time"),
)
CLEAN = (
    "device_id,power_kw,is_on,time\n007,4.5,true,2026-07-19 18:00\nMóstoles,0.125,false,2026-01-19 00:00\n"
)
SPANISH = (
    "device_id;power_kw;is_on;time\n007;4,5;VERDADERO;19/07/2026 18:00\nMóstoles;0,125;FALSO;19/01/2026\n"
)
HEADER = ["device_id", "power_kw", "is_on", "time"]
ROWS = [["007", 4.5, True, "2026-07-19 18:00"], ["Móstoles", 0.125, False, "2026-01-19 00:00"]]
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
FRAME = pd.DataFrame(RECORDS).astype({"time": "datetime64[ns]"})
EXPECTED = {
    "device_id": ["007", "Móstoles"],
    "power_kw": [4.5, 0.125],
    "is_on": [1, 0],
    "time": [datetime(2026, 7, 19, 16, tzinfo=UTC), datetime(2026, 1, 18, 23, tzinfo=UTC)],
}

SAME = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "decomposed accent": CLEAN.replace("ó", "o\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spanish": SPANISH.encode("cp1252"),
    "sep line": "sep=;\n" + SPANISH,
    "title": "Flota de julio, 2026\n\n" + SPANISH,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing columns": SPANISH.replace("\n", ";;;\n"),
    "trailing commas on rows only": CLEAN.replace("00\n", "00,,\n"),
    "padding": CLEAN.replace(",", "\u00a0 , "),
    "quotes after spaces": CLEAN.replace(",4.5", ', "4.5"'),
    "quoted decimal comma": CLEAN.replace("4.5", '"4,5"'),
    "protected zeros": CLEAN.replace("007", '="007"'),
    "header in words": CLEAN.replace("device_id,power_kw,is_on", "Device ID,Power (kW),isOn"),
    "repeated header": CLEAN.replace("\nM", "\ndevice_id,power_kw,is_on,time\nM"),
    "comment and footer": CLEAN.replace("\nM", "\n# moved\nM") + "\nExported by the cloud\n",
    "totals": CLEAN + "Total,4.625,,\n",
    "units row": "device_id,power,is_on,time\n,W,,\n007,4500,1,2026-07-19 18:00\nMóstoles,125,0,2026-01-19\n",
    "date and clock": "Date,Time,device_id,power_kw,is_on\n19/7/26,18:00,007,4.5,on\n"
    "19/1/26,0:00,Móstoles,.125,off",
    "xlsx": workbook([HEADER, *FRAME.to_numpy().tolist()]),
    "xlsx with a title on its second sheet": workbook([["Read me"]], [["Fleet"], [], HEADER, *ROWS]),
    "json records": json.dumps(RECORDS),
    "json wrapped": json.dumps({"count": 2, "data": {"devices": RECORDS}}),
    "json nested": json.dumps([{"device_id": row["device_id"], "state": row} for row in RECORDS]),
    "json rows": json.dumps([HEADER, *ROWS]),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json columns": json.dumps(pd.DataFrame(RECORDS).to_dict("list")),
    "json by pandas": pd.DataFrame(RECORDS).to_json(),
    "json split by pandas": pd.DataFrame(RECORDS).to_json(orient="split"),
    "parquet": FRAME.to_parquet(),
    "parquet with other types": FRAME.assign(a=[[1], []], b=[{"c": "d"}] * 2, e=b"\xff", f=None).to_parquet(),
    "parquet of categories": FRAME.astype("category").to_parquet(),
    "parquet with a zone": FRAME.assign(time=FRAME["time"].dt.tz_localize("Europe/Madrid")).to_parquet(),
}


def read(content):
    return read_table(upload(content), COLUMNS)


@pytest.mark.parametrize("form", SAME)
def test_every_form_of_a_file_gives_the_same_table(form):
    assert read(SAME[form]).frame.to_dict("list") == EXPECTED


def zipped(name, content):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr(name, content)
    return archive.getvalue()


REFUSED = {
    "empty": (b"", "is empty"),
    "blank": (b"\xef\xbb\xbf \r\n\r\n", "is empty"),
    "header alone": ("device_id,power_kw\n", "header but no rows"),
    "column absent": ("device_id,x\na,1\n", "line 1: there is no column power_kw"),
    "column twice": ("device_id,power_kw,power_w\na,1,1000\n", "both give power_kw"),
    "unknown unit": ("device_id,power_hp\na,1\n", "unit of column 'power_hp'"),
    "units row against header": ("device_id,power_kw\n,W\na,1\n", "line 2: the unit 'W' does not fit"),
    "bare decimal comma": ("device_id,power_kw\na,4,5\n", "line 2: .*more cells than the header"),
    "bare decimal comma before trailing commas": ("device_id,power_kw,\na,4,5\n", "line 2: .*more cells"),
    "cut short": (CLEAN[:-25], "line 3: .*cut short"),
    "open quote": ('device_id,power_kw\na,1\n"b,2\nc,3\n', "line 3: a quotation mark"),
    "two stray quotes": ('device_id,power_kw\n"a,1\nb,2\nc",3\n', "line 2: a quotation mark"),
    "mixed encodings": (CLEAN.encode() + "Ávila,1,,\n".encode("cp1252"), "line 4: .*mixes encodings"),
    "zero bytes": (CLEAN.encode() + bytes(9), "line 4: .*damaged"),
    "xls": (b"\xd0\xcf\x11\xe0\xa1\xb1", "XLS workbook"),
    "gzip": (b"\x1f\x8b\x08", "compressed"),
    "zip": (zipped("fleet.csv", CLEAN), "ZIP archive"),
    "ods": (zipped("content.xml", ""), "OpenDocument"),
    "web page": ("<!DOCTYPE html><html>", "web page"),
    "xlsx cut short": (SAME["xlsx"][:-100], "damaged or cut short"),
    "two sheets": (workbook([HEADER, ROWS[0]], [HEADER, ROWS[1]]), "both hold such a table"),
    "uncalculated formula": (workbook([HEADER, ["a", "=4500/1000"]]), "row 2: .*formula without its value"),
    "parquet cut short": (SAME["parquet"][:-10], "damaged or cut short"),
    "json cut short": (SAME["json records"][:-20], "stops short"),
    "json without rows": ("[]", "no rows"),
    "json with two tables": (json.dumps({"a": RECORDS, "b": RECORDS}), "both hold such a table"),
    "json key twice": ('[{"device_id": "a", "power_kw": 1, "power_kw": 2}]', "'power_kw' twice"),
    "json columns uneven": ('{"device_id": ["a", "b"], "power_kw": [1]}', "differ in length"),
    "json with half a character": ('[{"device_id": "a", "power_kw": 1, "\\ud800": 2}]', "not a character"),
    "json too deep": ("[" * 100_000, "too deeply"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_a_file_that_cannot_be_used_is_refused_by_its_cause(fault):
    content, cause = REFUSED[fault]
    with pytest.raises(TableError, match=f"^table.csv.*{cause}"):
        read(content)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(TableError, match=r"gone\.csv: there is no such file"):
        read_table(tmp_path / "gone.csv", COLUMNS)
    with pytest.raises(TableError, match="folder"):
        read_table(tmp_path, COLUMNS)


@pytest.mark.parametrize("note", ["one line", '"two\nlines"'])
def test_line_numbers_count_titles_empty_rows_and_cells_of_several_lines(note):
    table = read(f"Title\n\ndevice_id,power_kw,note\na,1,{note}\n\nb,2,\n")
    assert table.lines.tolist() == [4, 6 + note.count("\n")]
    assert table.notes == ["Ignored the column 'note'."]


def test_all_problems_come_at_once_in_line_order_up_to_a_cap():
    with pytest.raises(TableError) as caught:
        read("device_id,power_kw,is_on\n" + "a,x,maybe\n" * 50)
    error = pickle.loads(pickle.dumps(caught.value))
    places = [(problem.line, problem.column) for problem in error.problems]
    assert places[:3] == [(2, "power_kw"), (2, "is_on"), (3, "power_kw")]
    assert (len(places), error.total) == (20, 100)
    assert str(error).endswith("and 80 more problems.")


def test_short_rows_are_padded_with_a_note():
    table = read("device_id,power_kw,is_on\na,1\nb,2,on\n")
    assert table.frame["is_on"].isna().tolist() == [True, False]
    assert "line 2" in table.notes[0]


def test_a_number_shown_with_leading_zeros_keeps_them():
    def pad(book):
        book.worksheets[0]["A2"].number_format = "000"

    assert read(workbook([HEADER, [7, 1]], edit=pad)).frame["device_id"].tolist() == ["007"]


def test_a_json_group_about_something_else_is_not_taken_for_the_records_own_value():
    table = read('[{"device_id": "a", "power_kw": 1, "neighbour": {"is_on": true}}]')
    assert ("is_on" in table, table.notes) == (False, ["Ignored the column 'neighbour.is_on'."])


def test_a_long_number_in_json_keeps_its_digits():
    table = read('[{"device_id": 12345678901234567890123, "power_kw": 1.125}]')
    assert table.frame.to_numpy().tolist() == [["12345678901234567890123", 1.125]]


def test_a_small_workbook_that_unpacks_to_far_too_much_is_refused():
    content = zipped("xl/worksheets/sheet1.xml", bytes(201_000_000))
    assert len(content) < 1_000_000
    with pytest.raises(TableError, match="unpacked, the workbook is larger than the limit of 200 MB"):
        read(content)


def test_a_small_parquet_file_that_unpacks_to_far_too_much_is_refused():
    ids = pa.DictionaryArray.from_arrays(pa.repeat(0, 30_000), ["x" * 100_000])
    content = io.BytesIO()
    pq.write_table(pa.table({"device_id": ids}), content, store_schema=False)
    with pytest.raises(TableError, match="unpacked, the file is larger"):
        read(content.getvalue())


def test_too_many_rows_columns_or_bytes_are_refused(tmp_path):
    with pytest.raises(TableError, match="15,000,000 rows"):
        read(b"device_id,power_kw\n" + b"a,1\n" * 15_000_001)
    with pytest.raises(TableError, match="1,000 columns"):
        read("device_id,power_kw" + ",x" * 1000 + "\na,1\n")
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(sources.MAX_BYTES + 1)
    with pytest.raises(TableError, match="limit of 2,000 MB"):
        read_table(tmp_path / "huge.csv", COLUMNS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_configuration_text_is_decoded_as_tables_are(encoding):
    assert decode_text('a = "Alcalá €"\r\nb = 1\r'.encode(encoding), "x.toml") == 'a = "Alcalá €"\nb = 1\n'
