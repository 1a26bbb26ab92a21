"""Keeps a database's tables at this version's format."""

import os
import sqlite3
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from pathlib import Path

from sqlalchemy import Connection, inspect

from vbflex.errors import VbflexError

MIGRATIONS = Path(__file__).with_name("migrations")


def known_formats() -> list[str]:
    """Each migration's file starts with its revision, and the revisions count upwards."""
    return sorted(path.name.partition("_")[0] for path in (MIGRATIONS / "versions").glob("[0-9]*.py"))


def bring_up_to_date(
    connect: Callable[[bool], AbstractContextManager[Connection]], file: Path | None, name: str
) -> None:
    """Migrate in one transaction, after copying a SQLite file. A newer format is refused untouched."""
    latest = known_formats()[-1]
    with connect(False) as connection:
        if _checked_format(connection, name) == latest:
            return
    with connect(True) as connection:
        found = _checked_format(connection, name)
        if file and found not in (None, latest):
            copy_sqlite(file, file.with_name(f"{file.name}.format-{found}.bak"))
        migrate(connection, latest)
    if file:
        _use_write_ahead_log(file)


def migrate(connection: Connection, revision: str) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    command.upgrade(config, revision)


def copy_sqlite(source: Path, destination: Path) -> None:
    """A consistent copy, even while others write. It appears whole or not at all."""
    partial = destination.with_name(f".{destination.name}.{os.getpid()}.tmp")
    try:
        with (
            closing(sqlite3.connect(source, timeout=120)) as original,
            closing(sqlite3.connect(partial)) as copy,
        ):
            original.backup(copy)
        partial.replace(destination)
    except sqlite3.Error as error:
        raise VbflexError(f"Could not copy {source} to {destination}: {error}.") from error
    finally:
        partial.unlink(missing_ok=True)


def _use_write_ahead_log(file: Path) -> None:
    """Readers then never wait for a writer. The setting stays in the file."""
    with closing(sqlite3.connect(file, timeout=5)) as connection:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
        except sqlite3.OperationalError:
            return  # another process is using the file; the default journal is as safe


def _checked_format(connection: Connection, name: str) -> str | None:
    if not inspect(connection).has_table("alembic_version"):
        return None
    found: str | None = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
    if found is not None and found not in known_formats():
        raise VbflexError(
            f"The database {name} has format {found}, from a newer version of vbflex; this one knows up to "
            f"{known_formats()[-1]}. It has not been touched. Upgrade vbflex."
        )
    return found
