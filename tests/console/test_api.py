import csv
import io
import json
import zipfile

from tests.builders import NOW, START, add_bid, add_bids, stored
from tests.console.history import BUSY_BID, BUSY_DAY, store_history
from vbflex.store.tables import Nomination
from vbflex.times import MINUTE, PERIOD


def test_the_api_gives_the_records_that_the_commands_give(site, cli):
    store_history(site.workspace, 1)
    client, where = site.with_token("viewer"), ("--workspace", site.workspace.root, "--json")
    for kind, identity in (("bids", "id"), ("deliveries", "bid_id")):
        expected = {record[identity]: record for record in json.loads(cli(kind, "list", *where).stdout)}
        items = client.get(f"/api/v1/{kind}?limit=1000").json()["items"]
        assert {record[identity]: record for record in items} == expected != {}
    assert client.get(f"/api/v1/bids/{BUSY_BID}").json() == json.loads(
        cli("bids", "show", BUSY_BID, *where).stdout
    )
    minutes = client.get(f"/api/v1/deliveries/{BUSY_BID}").json()["minutes"]
    assert [minute["request_kw"] for minute in minutes] == [-3000] * 15


def test_pages_hold_each_record_once_even_when_bids_arrive_between_them(site):
    store_history(site.workspace, 1)
    client = site.with_token("viewer")
    for kind, identity, limit, count in (("bids", "id", 101, 96 * 8), ("deliveries", "bid_id", 12, 36)):
        seen, after = [], None
        while True:
            page = client.get(f"/api/v1/{kind}", params={"limit": limit, "after": after}).json()
            seen += [record[identity] for record in page["items"]]
            add_bid(site.workspace, start=START - 200 * PERIOD)
            if not (after := page["next"]):
                break
        assert len(seen) == len(set(seen)) == count


def test_a_program_edits_approves_sends_and_withdraws(site):
    client, bid = site.with_token("operator"), add_bid(site.workspace)
    edited = client.post(
        f"/api/v1/bids/{bid.id}/edit", json={"price": 90, "volume_mw": 2, "version": 1}
    ).json()
    (new,) = edited["bids"]
    assert (new["revision"], new["price"], new["volume_mw"]) == (2, 90, 2)
    assert "breaks even at 95.00" in edited["warnings"][0]
    decision = {"decision": "approved", "bids": [{"id": new["id"], "version": new["version"]}]}
    assert client.post("/api/v1/decisions", json=decision).json()["bids"][0]["status"] == "approved"
    for action, status in (("send", "submitted"), ("withdraw", "withdrawn")):
        assert client.post(f"/api/v1/bids/{new['id']}/{action}").json()["bids"][0]["status"] == status
    assert client.get(f"/api/v1/bids/{bid.key}").json()["audit"][-1]["actor"] == "operator (API)"


def test_the_second_to_decide_is_told_and_none_of_their_bids_changes(site):
    client = site.with_token("operator")
    one, two = add_bids(site.workspace, [{}, {"start": START + PERIOD}])
    seen = [{"id": bid.id, "version": 1} for bid in (one, two)]
    client.post("/api/v1/decisions", json={"decision": "rejected", "bids": seen[1:], "reason": "storm"})
    late = client.post("/api/v1/decisions", json={"decision": "approved", "bids": seen})
    assert (late.status_code, "storm" in late.json()["detail"]) == (409, True)
    assert [stored(site.workspace, bid).status for bid in (one, two)] == ["proposed", "rejected"]


def test_an_approval_after_the_submit_step_sends_the_bid_and_one_after_the_gate_is_refused(site):
    client, bid = site.with_token("operator"), add_bid(site.workspace)
    site.set_clock(START - 26 * MINUTE)
    answer = client.post("/api/v1/decisions", json={"decision": "approved", "bids": [{"id": bid.id}]})
    assert ([bid["status"] for bid in answer.json()["bids"]], answer.json()["warnings"]) == (
        ["submitted"],
        [],
    )
    site.set_clock(START - 25 * MINUTE)
    answer = client.post(f"/api/v1/bids/{bid.id}/send")
    assert (answer.status_code, "closed at 2026-07-19 17:35+02:00" in answer.json()["detail"]) == (422, True)


def test_rejecting_a_revision_warns_that_the_one_sent_before_still_stands(site):
    client, bid = site.with_token("operator"), add_bid(site.workspace)
    client.post(f"/api/v1/bids/{bid.id}/send")
    newer = add_bid(site.workspace, volume_mw=4.0)
    answer = client.post("/api/v1/decisions", json={"decision": "rejected", "bids": [{"id": newer.id}]})
    assert answer.json()["warnings"][0].startswith(f"{bid.id}: Revision 1 was sent earlier and still stands.")


def test_a_broken_database_fails_the_health_check_without_being_named(site):
    program = site.with_token("viewer")
    site.workspace.database.file.write_bytes(b"not a database" * 100)
    for answer in (
        site.stranger().get("/healthz"),
        site.stranger().get("/login"),
        program.get("/api/v1/bids"),
    ):
        assert (answer.status_code, "vbflex.db" in answer.text) == (503, False)


def test_bad_requests_name_their_cause(site):
    client, bid = site.with_token("operator"), add_bid(site.workspace)
    for body, cause in (
        ('{"volume_mw": 4}', "more than the 3,250 kW"),
        ('{"price": NaN}', "price"),
        ('{"price": true}', "price"),
        ('{"prise": 1}', "prise"),
        ('{"reason": "\\ud800", "price": 1}', "reason"),
        ('{"reason": "\\u0000", "price": 1}', "plain text"),
        ('{"\\ud800": 1}', "unicode"),
        ("{", "JSON"),
    ):
        answer = client.post(
            f"/api/v1/bids/{bid.id}/edit", data=body, headers={"Content-Type": "application/json"}
        )
        assert (answer.status_code, cause in answer.json()["detail"]) == (422, True), answer.text
    for query in ("day=9999-12-31", "day=soon", "limit=0", "status=lost", "market=fcr", "after=%00"):
        assert client.get(f"/api/v1/bids?{query}").status_code == 422, query
    assert [client.get(f"/api/v1/{path}").status_code for path in ("bids/none", "bids/%00")] == [404, 400]
    assert stored(site.workspace, bid).version == 1


def test_files_are_taken_as_the_body_or_as_a_form_and_errors_come_by_line(site):
    client, fleet = site.with_token("operator"), "device_id,kind\n007,fridge\n=1+1,water_heater\n"
    assert client.post("/api/v1/snapshots", data=fleet).json()["devices"] == 2
    refused = client.post("/api/v1/snapshots", files={"file": ("../f.csv", fleet + "x,kettle\n")})
    assert [(p["line"], p["column"]) for p in refused.json()["problems"]] == [(4, "kind")]
    assert refused.json()["detail"].startswith("f.csv, line 4")
    readings = "time,temp_air_c\n2026-07-18T08:00Z,25\n2026-07-18T09:00Z,27\n"
    assert client.post("/api/v1/observations", data=readings).json()["rows"] == 2


def test_posted_results_award_a_bid_and_report_an_unknown_one(site):
    client, bid = site.with_token("operator"), add_bid(site.workspace)
    client.post(f"/api/v1/bids/{bid.id}/send")
    site.set_clock(START)
    report = client.post(
        "/api/v1/results", data=f"bid_id,result,volume_mw\n{bid.id},awarded,2\nother,awarded,1\n"
    )
    assert (report.json()["awarded"], report.json()["unknown"]) == (1, ["other"]), report.text
    assert stored(site.workspace, bid).awarded_mw == 2


def test_an_export_is_one_file_or_an_archive_of_documents(site):
    client = site.with_token("viewer")
    add_bids(site.workspace, [{}, {"market": "afrr", "volume_mw": 2.0}])
    table = client.get("/api/v1/export?format=csv&day=2026-07-19")
    rows = csv.DictReader(io.StringIO(table.content.decode("utf-8-sig")))
    assert sorted(float(row["volume_mw"]) for row in rows) == [2, 3]
    archive = zipfile.ZipFile(io.BytesIO(client.get("/api/v1/export?format=cim&day=2026-07-19").content))
    assert archive.namelist() == ["bids-2026-07-19-afrr-energy.xml", "bids-2026-07-19-mfrr-energy.xml"]


def test_the_ledger_comes_in_pages_and_as_a_file_as_the_command_gives_it(site, cli, tmp_path):
    store_history(site.workspace, 2)
    client, days, seen, after = site.with_token("viewer"), {"from": BUSY_DAY, "to": BUSY_DAY}, [], None
    where = "--from", BUSY_DAY, "--to", BUSY_DAY, "--workspace", site.workspace.root
    expected = json.loads(cli("ledger", *where, "--json", "--out", tmp_path / "ledger.csv").stdout)
    while after or not seen:
        page = client.get("/api/v1/ledger", params=days | {"limit": 10, "after": after}).json()
        seen, after = seen + page["items"], page["next"]
    assert seen == expected
    assert 10 < len(seen) < len(client.get("/api/v1/ledger?limit=1000").json()["items"])
    file = client.get("/api/v1/ledger/export", params=days | {"format": "csv"})
    assert file.content == (tmp_path / "ledger.csv").read_bytes()
    assert client.get("/api/v1/ledger?after=nothing").status_code == 422


def test_the_programme_is_what_the_command_gives(site, cli):
    with site.workspace.database.writing() as session:
        for start, revision in ((START, 1), (START, 2), (START + PERIOD, 1)):
            powers = {"programme_kw": 100.0 * revision, "forecast_kw": 90.0, "available_kw": 900.0}
            times = {"gate": start - 4 * PERIOD, "created_at": NOW, "measured_at": NOW}
            session.add(Nomination(start=start, revision=revision, **powers, **times))
    site.set_clock(now := START - 4 * PERIOD)
    items = site.with_token("viewer").get("/api/v1/programme?day=2026-07-19").json()["items"]
    assert [(item["programme_kw"], item["fixed"]) for item in items] == [(200, True), (100, False)]
    where = "--now", now.isoformat(), "--workspace", site.workspace.root
    assert items == json.loads(cli("programme", *where, "--json").stdout)


def test_the_description_covers_the_api_and_no_page(site):
    client = site.logged_in("viewer")
    paths = client.get("/api/v1/openapi.json").json()["paths"]
    assert {"/api/v1/snapshots", "/api/v1/decisions", "/healthz"} < set(paths)
    assert all(path.startswith("/api/v1/") for path in set(paths) - {"/healthz"})
    assert [client.get(path).status_code for path in ("/docs", "/redoc")] == [404, 404]
