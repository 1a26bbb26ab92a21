import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import datetime

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import inspect, make_url
from sqlalchemy.exc import IntegrityError
from sqlmodel import SQLModel, select

import vbflex.store.accounts  # noqa: F401 - its tables join the metadata
from tests.builders import NOW, add_bid, make_workspace
from vbflex.deployments.processes import claim_port
from vbflex.errors import InputError, VbflexError
from vbflex.store import schema
from vbflex.store.database import Database, open_database
from vbflex.store.tables import Audit, Intake, Observation


@pytest.fixture
def url(database_url, tmp_path):
    return database_url or f"sqlite:///{tmp_path / 'vbflex.db'}"


def in_first_format(url):
    database = Database(make_url(url.replace("postgresql:", "postgresql+psycopg:")))
    with database.connection(write=True) as connection:
        schema.migrate(connection, "0001")
    with database.writing() as session:
        session.add(Intake(digest="kept", name="a.csv", received_at=NOW))
    return database


def format_of(database):
    with database.connection(write=False) as connection:
        return connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar_one()


def test_the_migrations_build_exactly_the_tables_of_the_models(url):
    with open_database(url).connection(write=False) as connection:
        assert compare_metadata(MigrationContext.configure(connection), SQLModel.metadata) == []


def test_an_older_format_is_migrated_on_opening_with_its_rows(url):
    in_first_format(url)
    with (database := open_database(url)).reading() as session:
        assert session.get_one(Intake, "kept").name == "a.csv"
    assert format_of(database) == schema.known_formats()[-1] != "0001"


def test_sqlite_is_copied_before_it_is_migrated(tmp_path):
    in_first_format(url := f"sqlite:///{tmp_path / 'vbflex.db'}")
    open_database(url)
    with closing(sqlite3.connect(tmp_path / "vbflex.db.format-0001.bak")) as copy:
        assert copy.execute("SELECT version_num, digest FROM alembic_version, intake").fetchall() == [
            ("0001", "kept")
        ]


def test_a_migration_that_fails_changes_nothing(url, monkeypatch):
    database, migrate = in_first_format(url), schema.migrate

    def fail_at_the_end(connection, revision):
        migrate(connection, revision)
        raise KeyboardInterrupt

    monkeypatch.setattr(schema, "migrate", fail_at_the_end)
    with pytest.raises(KeyboardInterrupt):
        open_database(url)
    assert (format_of(database), inspect(database.engine).has_table("account")) == ("0001", False)


def test_a_newer_format_is_refused_untouched(url, tmp_path):
    with (database := open_database(url)).connection(write=True) as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(VbflexError, match="format 9999, from a newer version"):
        open_database(url)
    assert ({path: path.read_bytes() for path in tmp_path.iterdir()}, format_of(database)) == (before, "9999")


def test_several_openers_of_a_new_database_make_its_tables_once(url):
    with ThreadPoolExecutor(4) as pool:
        assert set(map(format_of, pool.map(open_database, [url] * 4))) == {schema.known_formats()[-1]}


def test_writers_take_turns_so_that_no_update_is_lost(url):
    database = open_database(url)

    def add_next(_):
        with database.writing() as session:
            count = len(session.exec(select(Intake)).all())
            session.add(Intake(digest=str(count), name="", received_at=NOW))
        return count

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(add_next, range(24))) == list(range(24))


def test_a_reader_keeps_its_view_while_another_writes(url):
    with (database := open_database(url)).reading() as reader:
        assert reader.exec(select(Intake)).all() == []
        with database.writing() as writer:
            writer.add(Intake(digest="new", name="", received_at=NOW))
        assert reader.exec(select(Intake)).all() == []


def test_the_repeated_autumn_hour_is_two_instants_whatever_the_zone_of_the_server(url, monkeypatch):
    monkeypatch.setenv("PGTZ", "America/New_York")
    with (database := open_database(url)).writing() as session:
        for time in ("2026-10-25T02:30+02:00", "2026-10-25T02:30+01:00"):
            session.add(Observation(site="a", time=datetime.fromisoformat(time), temp_air_c=9))
    with database.reading() as session:
        times = [
            time.isoformat() for time in session.exec(select(Observation.time).order_by(Observation.time))
        ]
    assert times == ["2026-10-25T00:30:00+00:00", "2026-10-25T01:30:00+00:00"]


def test_the_database_itself_refuses_an_oversold_bid_and_an_orphan(database_url, tmp_path):
    workspace = make_workspace(tmp_path)
    with pytest.raises(IntegrityError):
        add_bid(workspace, volume_mw=3.0, guaranteed_kw=2999.0)
    with pytest.raises(IntegrityError), workspace.database.writing() as session:
        session.add(Audit(bid_id="none", at=NOW, actor="", old_status=None, new_status="", reason=""))


def test_a_server_that_is_down_is_named_without_its_password():
    address = f"127.0.0.1:{claim_port('127.0.0.1', 0)}"
    with pytest.raises(VbflexError, match=f"{address}/db failed") as caught:
        open_database(f"postgresql://me:s3cret@{address}/db?password=s3cret")
    assert "s3cret" not in str(caught.value)


def test_a_role_that_may_not_make_tables_is_told_so(postgres_url):
    with pytest.raises(VbflexError, match="permission denied"):
        open_database(f"{postgres_url}?options=-c%20role%3Dpg_monitor")


def test_a_file_that_is_no_database_is_named_and_left(tmp_path):
    (file := tmp_path / "vbflex.db").write_text("notes " * 100)
    with pytest.raises(VbflexError, match="not a database"):
        open_database(f"sqlite:///{file}")
    assert file.read_text() == "notes " * 100


@pytest.mark.parametrize("address", ["vbflex.db", "mysql://me@host/db", "sqlite://"])
def test_an_address_of_neither_database_is_bad_input(address):
    with pytest.raises(InputError, match="postgresql://USER@HOST/NAME"):
        open_database(address)


def test_a_relative_sqlite_path_is_in_the_workspace(tmp_path, monkeypatch):
    monkeypatch.setenv("VBFLEX_DATABASE_URL", "sqlite:///other.db")
    assert make_workspace(tmp_path).database.file == tmp_path / "other.db"
