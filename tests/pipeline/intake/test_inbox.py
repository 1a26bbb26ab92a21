import os
import time
from datetime import timedelta

import pytest

from tests.builders import NOW, START, add_bid, make_workspace, stored
from tests.pipeline.workspaces import alert_kinds, drop, names_in, rows, snapshot_csv
from vbflex.errors import VbflexError
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.intake import inbox
from vbflex.pipeline.intake.inbox import take_in
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.store.arrays import latest_snapshot
from vbflex.store.tables import Alert, Observation, Price, Snapshot

SNAPSHOT = snapshot_csv(NOW, devices=10)
BAD = b"device_id,kind\n1,toaster\n"


@pytest.fixture
def workspace(tmp_path):
    return make_workspace(tmp_path)


def outcomes(workspace, now=NOW):
    return {arrival.name: arrival.outcome for arrival in take_in(workspace, stopped_at(now))}


def test_each_kind_of_file_is_told_by_its_content(database_url, workspace):
    bid = add_bid(workspace)
    submit(workspace, stopped_at(NOW), EVERYTHING)
    drop(workspace, "a.csv", SNAPSHOT)
    drop(workspace, "b.csv", b"time,temp_air_c\n2026-07-18T09:00Z,24.5\n2026-07-18T10:00Z,26\n")
    drop(workspace, "c.csv", f"bid_id,outcome,volume_mw\n{bid.id},awarded,2\n".encode())
    drop(workspace, "d.csv", b"time,series,price\n2026-07-19T16:15Z,day_ahead,81.5\n")
    drop(workspace, "e", b'[{"device_id": "x", "kind": "fridge"}]')
    assert list(outcomes(workspace, START).values()) == [
        "snapshot",
        "observations",
        "results",
        "prices",
        "snapshot",
    ]
    assert sorted(snapshot.devices for snapshot in rows(workspace, Snapshot)) == [1, 10]
    assert [row.temp_air_c for row in rows(workspace, Observation)] == [24.5, 26]
    assert stored(workspace, bid).awarded_mw == 2
    assert [price.value for price in rows(workspace, Price)] == [81.5]
    assert (names_in(workspace, "inbox"), len(names_in(workspace, "inbox/done"))) == ([], 5)


def test_the_settings_name_the_columns_units_and_zone_of_a_feed(workspace):
    with (workspace.root / SETTINGS_FILE).open("a") as settings:
        settings.write(
            '\n[[inbox.layouts]]\nfiles = "metar*.csv"\ntimezone = "UTC"\n'
            'columns = { time = "valid", temp_air_c = 2 }\nunits = { temp_air_c = "F" }\n'
        )
    workspace = Workspace(workspace.root)
    drop(workspace, "METAR-1.csv", b"valid,tmpf\n2026-07-18 09:00,77\n")
    drop(workspace, "other.csv", b"valid,tmpf\n2026-07-18 08:00,68\n")
    assert outcomes(workspace, START) == {"METAR-1.csv": "observations", "other.csv": "rejected"}
    [stored] = rows(workspace, Observation)
    assert (stored.time.isoformat(), stored.temp_air_c) == ("2026-07-18T09:00:00+00:00", 25)


def test_a_repeated_file_changes_nothing_and_is_no_fresher(workspace):
    drop(workspace, "fleet.csv", snapshot_csv())
    take_in(workspace, stopped_at(NOW))
    drop(workspace, "fleet.csv", snapshot_csv())
    assert outcomes(workspace, NOW + timedelta(hours=1)) == {"fleet.csv": "repeated"}
    assert [snapshot.measured_at for snapshot in rows(workspace, Snapshot)] == [NOW]
    assert names_in(workspace, "inbox/done") == ["fleet-1.csv", "fleet.csv"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("fleet.csv.part", SNAPSHOT),
        (".fleet.csv", SNAPSHOT),
        ("fleet.csv", SNAPSHOT[:-20]),
        ("fleet.csv", b""),
        ("fleet.json", b'[{"device_id": "x", "ki'),
    ],
    ids=["suffix", "hidden", "cut in a line", "empty", "cut JSON"],
)
def test_a_half_written_file_is_left_alone(workspace, name, content):
    drop(workspace, name, content, age_s=5)
    assert (outcomes(workspace), names_in(workspace, "inbox"), alert_kinds(workspace)) == ({}, [name], [])


def test_a_file_that_is_open_for_writing_waits_however_quiet_it_is(workspace):
    with drop(workspace, "fleet.csv", SNAPSHOT).open("ab"):
        assert outcomes(workspace) == {}
    assert outcomes(workspace) == {"fleet.csv": "snapshot"}


def test_a_file_that_grows_while_it_is_watched_waits(workspace, monkeypatch):
    path = drop(workspace, "fleet.csv", b"device_id,kind\n1,fridge\n", age_s=0)
    monkeypatch.setattr(time, "sleep", lambda _: path.write_bytes(path.read_bytes() + b"2,fridge\n"))
    assert outcomes(workspace) == {}


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("bad.csv", BAD, "toaster"),
        ("notes.csv", b"colour,size\nred,1\n", "notes.csv"),
        ("empty.csv", b"", "empty"),
        ("photo.jpg", bytes(range(256)), "photo.jpg"),
        ("late.csv", b"time,temp_air_c\n2026-07-18T15:00Z,24\n2026-07-18T16:00Z,24\n", "time zone"),
        ("ñ" * 125 + ".csv", BAD, "toaster"),
        (os.fsdecode(b"a\xf1o.csv"), BAD, "toaster"),
    ],
    ids=["value", "header", "empty", "binary", "future", "long name", "Latin-1 name"],
)
def test_a_bad_file_is_set_aside_with_its_reason_while_the_rest_go_on(workspace, name, content, reason):
    drop(workspace, name, content, age_s=200)
    drop(workspace, "fleet.csv", SNAPSHOT)
    assert list(outcomes(workspace).values()) == ["rejected", "snapshot"]
    kept, why = sorted(workspace.folder("inbox/rejected").iterdir())
    assert (kept.read_bytes(), alert_kinds(workspace)) == (content, ["bad_file"])
    assert reason in why.read_text(encoding="utf-8")


def test_a_broken_feed_is_one_alert_that_only_its_own_good_file_ends(workspace):
    for hour in (1, 2):
        drop(workspace, f"north-{hour}.csv", BAD)
        drop(workspace, f"south-{hour}.csv", snapshot_csv(NOW, hour))
        take_in(workspace, stopped_at(NOW))
    assert [alert.cleared_at for alert in rows(workspace, Alert)] == [None]
    drop(workspace, "north-3.csv", SNAPSHOT)
    take_in(workspace, stopped_at(NOW))
    assert alert_kinds(workspace) == []


@pytest.mark.parametrize(
    ("error", "left"), [(KeyError("a defect"), []), (VbflexError("full"), ["fleet.csv"])]
)
def test_a_file_that_trips_a_reader_is_set_aside_but_one_that_meets_a_full_disk_waits(
    workspace, monkeypatch, error, left
):
    def fail(*_):
        raise error

    monkeypatch.setattr(inbox, "import_snapshot", fail)
    drop(workspace, "fleet.csv", SNAPSHOT)
    with pytest.raises(VbflexError) if left else monkeypatch.context():
        take_in(workspace, stopped_at(NOW))
    assert names_in(workspace, "inbox") == left


def test_a_file_replaced_during_its_import_is_read_too(workspace, monkeypatch):
    path, real = drop(workspace, "fleet.csv", SNAPSHOT), inbox.import_snapshot

    def replace_meanwhile(*arguments):
        drop(workspace, "next.tmp", snapshot_csv(NOW, 20)).replace(path)
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(inbox, "import_snapshot", replace_meanwhile)
        take_in(workspace, stopped_at(NOW))
    take_in(workspace, stopped_at(NOW))
    assert sorted(snapshot.devices for snapshot in rows(workspace, Snapshot)) == [10, 20]


def test_of_snapshots_without_a_time_the_last_written_is_the_newest(workspace):
    for devices in range(1, 7):
        drop(workspace, f"{9 - devices}.csv", snapshot_csv(devices=devices), age_s=100 - devices)
    take_in(workspace, stopped_at(NOW))
    with workspace.database.reading() as session:
        assert latest_snapshot(session).devices == 6


def test_a_snapshot_without_a_time_that_lay_through_an_outage_is_old(workspace, monkeypatch):
    drop(workspace, "fleet.csv", snapshot_csv())
    five_hours_on = time.time() + 5 * 3600
    monkeypatch.setattr(time, "time", lambda: five_hours_on)
    take_in(workspace, stopped_at(NOW))
    (snapshot,) = rows(workspace, Snapshot)
    assert (NOW - snapshot.measured_at) / timedelta(hours=1) == pytest.approx(5, abs=0.01)


def test_a_single_station_is_the_only_site_and_a_country_does_not_hide_a_price(workspace):
    drop(workspace, "a.csv", b"station,time,temp\nLEMD,2026-07-18T09:00Z,24.5\n")
    drop(workspace, "b.csv", b"time,day_ahead_pt,day_ahead_es\n2026-07-19T16:15Z,3,81.5\n")
    assert outcomes(workspace, START) == {"a.csv": "observations", "b.csv": "prices"}
    assert [price.value for price in rows(workspace, Price)] == [81.5]
