"""Fixtures for the whole suite.

Prefect reads its settings once, when it is imported, so the environment is settled here before any test
module is collected. Import flows freely; call them only in a test that asks for `prefect_server`.
"""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

import pytest

from vbflex.deployments.processes import Child
from vbflex.deployments.server import LOOPBACK, answers, flush_prefect, quiet_environment

_KEPT = ("VBFLEX_REFERENCE_DATA", "VBFLEX_TEST_POSTGRES_URL")
_NO_SKIPS = pytest.StashKey[bool]()
_SERVER_START_S = 240


def pytest_configure(config):
    worker = getattr(config, "workerinput", {})
    config.stash[_NO_SKIPS] = bool(os.environ.get("VBFLEX_NO_SKIPS") or worker.get("no_skips"))
    for name in list(os.environ):
        if name.upper().startswith(("VBFLEX_", "PREFECT_")) and name not in _KEPT:
            del os.environ[name]
    home = tempfile.mkdtemp(prefix="vbflex-prefect-")
    config.add_cleanup(lambda: shutil.rmtree(home, ignore_errors=True))
    quiet_environment()
    os.environ["PREFECT_HOME"] = home
    # Bound but not listening: on Linux the server can still take this port, and nothing else is given it.
    reserved = socket.socket()
    reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    reserved.bind((LOOPBACK, 0))
    os.environ["PREFECT_API_URL"] = f"http://{LOOPBACK}:{reserved.getsockname()[1]}/api"
    if sys.platform != "linux":
        reserved.close()
    config.add_cleanup(reserved.close)


def pytest_collection_modifyitems(items):
    """A long test that started last would leave the other workers idle."""
    items.sort(key=lambda item: item.get_closest_marker("long") is None)


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    node.workerinput["no_skips"] = node.config.stash[_NO_SKIPS]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _fail_if_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _fail_if_skipped((yield), collector.config)


def _fail_if_skipped(report, config):
    if config.stash[_NO_SKIPS] and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"VBFLEX_NO_SKIPS is set. {report.longrepr[2]}"
    return report


@pytest.fixture(autouse=True)
def private_environment():
    """The developer's settings were dropped at the start. What a test sets is dropped after it."""
    before = dict(os.environ)
    yield
    for name in {*before, *os.environ}:
        if name.upper().startswith(("VBFLEX_", "PREFECT_")):
            os.environ.pop(name, None)
            os.environ.update({name: before[name]} if name in before else {})


@pytest.fixture(scope="session")
def prefect_server():
    """The URL of the suite's Prefect API. Mark its tests with `pytest.mark.xdist_group("prefect")`."""
    url, log = os.environ["PREFECT_API_URL"], Path(os.environ["PREFECT_HOME"]) / "server.log"
    port = url.removesuffix("/api").rpartition(":")[2]
    options = ["--host", LOOPBACK, "--port", port, "--no-ui"]
    environment = os.environ | {"PREFECT_SERVER_CSRF_PROTECTION_ENABLED": "true"}  # as a shared one may have
    server = Child("Prefect server", ["prefect", "server", "start", *options], environment, log)
    server.start()
    try:
        give_up = time.monotonic() + _SERVER_START_S
        while not answers(url):
            assert server.running and time.monotonic() < give_up, log.read_text()
            time.sleep(0.2)
        yield url
        flush_prefect()
    finally:
        server.stop()


@pytest.fixture
def postgres_url():
    """The URL of a new, empty database on the server that VBFLEX_TEST_POSTGRES_URL names.

    Its default isolation is not PostgreSQL's usual one, on which vbflex must not rely.
    """
    from sqlalchemy import NullPool, create_engine, make_url

    if not os.environ.get("VBFLEX_TEST_POSTGRES_URL"):
        pytest.skip("VBFLEX_TEST_POSTGRES_URL does not name a PostgreSQL server")
    server, name = make_url(os.environ["VBFLEX_TEST_POSTGRES_URL"]), f"vbflex_{uuid.uuid4().hex}"
    engine = create_engine(
        server.set(drivername="postgresql+psycopg"), isolation_level="AUTOCOMMIT", poolclass=NullPool
    )
    with engine.connect() as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {name}")
        connection.exec_driver_sql(
            f"ALTER DATABASE {name} SET default_transaction_isolation = 'repeatable read'"
        )
        yield server.set(database=name).render_as_string(hide_password=False)
        connection.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, monkeypatch):
    """None for SQLite, then a new PostgreSQL database. Workspaces that the test opens use it."""
    if request.param == "sqlite":
        return None
    url = request.getfixturevalue("postgres_url")
    monkeypatch.setenv("VBFLEX_DATABASE_URL", url)
    return url


@pytest.fixture(scope="session")
def reference_data():
    """The folder of real files written by others, which the project may not hold."""
    folder = os.environ.get("VBFLEX_REFERENCE_DATA")
    if not folder:
        pytest.skip("VBFLEX_REFERENCE_DATA does not name the folder of reference files")
    return Path(folder).resolve()


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run a command in this process. Returns its exit status and output."""
    from vbflex.cli import main

    def run(*arguments):
        command = ["vbflex", *map(str, arguments)]
        monkeypatch.setattr(sys, "argv", command)
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        return subprocess.CompletedProcess(command, stop.value.code or 0, printed.out, printed.err)

    return run
