"""Opens SQLite or PostgreSQL, and gives out transactions."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, NullPool, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DatabaseError, IntegrityError, ProgrammingError
from sqlmodel import Session

from vbflex.errors import InputError, VbflexError
from vbflex.store.schema import bring_up_to_date

_WRITER_LOCK = 0x7662666C6578
_WAIT_S = 120
_PERMISSION_DENIED = "42501"


class Database:
    """Writers take turns, on both databases, so that a check and the write that follows it are one step."""

    def __init__(self, url: URL) -> None:
        self.file = Path(url.database or "") if url.get_backend_name() == "sqlite" else None
        self.name = str(self.file or url.set(drivername="postgresql", query={}).render_as_string())
        # Without a pool, a restarted server or a restored file is found by the next transaction.
        options = {"timeout": _WAIT_S} if self.file else {"connect_timeout": 10}
        self.engine = create_engine(url, poolclass=NullPool, connect_args=options)
        if self.file:
            event.listen(self.engine, "connect", _configure_sqlite)

    @contextmanager
    def reading(self) -> Iterator[Session]:
        """One consistent view of the data."""
        with (
            self.connection(write=False) as connection,
            Session(connection, expire_on_commit=False) as session,
        ):
            yield session

    @contextmanager
    def writing(self) -> Iterator[Session]:
        """Everything done in the block is stored together, or none of it is."""
        with (
            self.connection(write=True) as connection,
            Session(connection, expire_on_commit=False) as session,
        ):
            yield session
            session.flush()

    @contextmanager
    def connection(self, write: bool) -> Iterator[Connection]:
        try:
            with self.engine.begin() as connection:
                if self.file:
                    connection.exec_driver_sql("BEGIN IMMEDIATE" if write else "BEGIN")
                elif write:
                    # At any stricter level, the view would be fixed before the lock is had.
                    connection.exec_driver_sql(
                        "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; "
                        f"SET LOCAL lock_timeout = '{_WAIT_S}s'; SELECT pg_advisory_xact_lock({_WRITER_LOCK})"
                    )
                else:
                    connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
                yield connection
        except DatabaseError as error:
            denied = getattr(error.orig, "sqlstate", None) == _PERMISSION_DENIED
            if isinstance(error, IntegrityError | ProgrammingError) and not denied:
                raise  # a defect, not a fault of the database
            cause = str(error.orig).strip().partition("\n")[0].rstrip(".")
            hint = " The disk may be full." if "disk I/O" in cause else ""
            raise VbflexError(
                f"The database {self.name} failed: {cause}.{hint} This step changed nothing."
            ) from error


def open_database(address: str) -> Database:
    """Open a database, creating or migrating its tables as needed."""
    try:
        url = (
            URL.create("sqlite", database=address.removeprefix("sqlite:///"))
            if address.startswith("sqlite:///")
            else make_url(address)
        )
    except (ArgumentError, ValueError):
        raise InputError(
            "database_url is not a URL. Write postgresql://USER@HOST/NAME or sqlite:///PATH."
        ) from None
    if url.get_backend_name() in ("postgres", "postgresql"):
        url = url.set(drivername="postgresql+psycopg")
    elif url.get_backend_name() != "sqlite" or not url.database:
        raise InputError(
            f"database_url names {url.get_backend_name()}. Use postgresql://USER@HOST/NAME or sqlite:///PATH."
        )
    try:
        database = Database(url)
    except ImportError:
        raise InputError(
            "PostgreSQL needs the `postgres` extra: pip install '.[postgres]' in the checkout."
        ) from None
    bring_up_to_date(database.connection, database.file, database.name)
    return database


def _configure_sqlite(connection: Any, _record: Any) -> None:
    connection.isolation_level = None  # the driver must not begin transactions of its own
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA synchronous = FULL")
