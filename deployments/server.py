"""A workspace's Prefect server, and the environment that points flows at it.

Prefect reads its settings when it is imported, so nothing here imports it before they are final.
"""

import os
import secrets
import sys
import time
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import requests

from vbflex.deployments.processes import Child, claim_port
from vbflex.errors import VbflexError
from vbflex.pipeline.workspace.folder import Workspace

LOOPBACK = "127.0.0.1"
USER = "admin"

_STARTUP_S = 180
_RECORDER_S = 1.5  # the server stores task runs in batches
_PRIVATE = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
}


def quiet_environment() -> None:
    """Keep Prefect from sending anything out, or printing what the command prints better."""
    for name, value in (_PRIVATE | {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL"}).items():
        os.environ.setdefault(name, value)


def prepare_environment(workspace: Workspace) -> None:
    quiet_environment()
    os.environ.setdefault("PREFECT_LOGGING_EXTRA_LOGGERS", "vbflex")
    if not os.environ.get("PREFECT_API_URL"):
        os.environ["PREFECT_HOME"] = str(workspace.folder("prefect"))


def password_file(workspace: Workspace) -> Path:
    path = workspace.folder("prefect") / "password"
    with workspace.exclusive("choosing a password"):
        if not path.exists() or not path.stat().st_size:
            path.touch(mode=0o600)
            path.write_text(f"{USER}:{secrets.token_urlsafe(18)}\n")
    return path


class PrefectServer(Child):
    """The workspace's own server, on loopback and behind a password. Making one points this process at it."""

    def __init__(self, workspace: Workspace, port: int, with_ui: bool) -> None:
        self._workspace, self.url = workspace, f"http://{LOOPBACK}:{port}"
        use_server(workspace, self.url)
        days = workspace.settings.retention.prefect_days
        environment = (
            {
                "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": self.url,
                "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "events,flow_runs",
                "PREFECT_SERVER_SERVICES_DB_VACUUM_RETENTION_PERIOD": f"P{days}D",
                "PREFECT_SERVER_EVENTS_RETENTION_PERIOD": "P1D",  # they outweigh all the rest
                "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",  # or each state is a transaction
                "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",  # it is cut to whole seconds
                "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": str(with_ui),  # only its pages offer them
                "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": str(with_ui),
                "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(workspace.folder("prefect/ui")),
                "PREFECT_SERVER_UI_API_URL": "/api",
                "PREFECT_SERVER_API_AUTH_STRING": os.environ["PREFECT_API_AUTH_STRING"],
            }
            | os.environ
            | {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING"}
        )
        options = [
            "--host",
            LOOPBACK,
            "--port",
            str(port),
            *([] if with_ui else ["--no-ui", "--no-scheduler"]),
        ]
        super().__init__(
            "Prefect server",
            ["prefect", "server", "start", *options],
            environment,
            workspace.folder("logs") / "prefect.log",
        )

    def start(self) -> None:
        """Returns when the server answers."""
        with self._workspace.exclusive("starting Prefect"):  # two first starts would both create its tables
            super().start()
            give_up = time.monotonic() + _STARTUP_S
            while not answers(f"{self.url}/api"):
                if not self.running or time.monotonic() > give_up:
                    self.stop()
                    raise VbflexError(f"The Prefect server did not start. Its log is {self.log}.")
                time.sleep(0.2)


def use_server(workspace: Workspace, url: str) -> None:
    password = (
        os.environ.get("PREFECT_SERVER_API_AUTH_STRING") or password_file(workspace).read_text().strip()
    )
    os.environ.update(PREFECT_API_URL=f"{url}/api", PREFECT_API_AUTH_STRING=password)
    for name in ("NO_PROXY", "no_proxy"):
        os.environ[name] = ",".join(filter(None, [os.environ.get(name), LOOPBACK]))


def answers(api_url: str) -> bool:
    """Whether a server of our own is there and takes our password. A GET needs no CSRF token."""
    password = b64encode(os.environ.get("PREFECT_API_AUTH_STRING", "").encode()).decode()
    headers = {"Authorization": f"Basic {password}"}
    try:
        return requests.get(f"{api_url}/admin/version", headers=headers, timeout=5).ok
    except requests.RequestException:
        return False


def current_pages(ui_url: str) -> str:
    """Where the pages of the current UI start. A server that has two redirects its front page, but no other."""
    ui_url = ui_url.rstrip("/")
    try:
        settings = requests.get(f"{ui_url}/ui-settings", timeout=5).json()
        old, new = settings["v1_base_url"].rstrip("/"), settings["v2_base_url"]
        return f"{ui_url}{new.removeprefix(old)}"
    except (requests.RequestException, KeyError, TypeError, AttributeError):  # it has one UI, or none
        return ui_url


def given_server() -> str | None:
    """The server that `PREFECT_API_URL` names, once it is seen to answer.

    It is asked as the flows will ask it, so Prefect's settings for CSRF, certificates and headers all count.
    """
    url = os.environ.get("PREFECT_API_URL")
    if not url:
        return None
    from prefect.client.orchestration import get_client
    from prefect.settings import PREFECT_API_URL, PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    try:
        with (
            temporary_settings({PREFECT_API_URL: url, PREFECT_CLIENT_MAX_RETRIES: 1}),
            get_client({"timeout": 10}, sync_client=True) as client,
        ):
            client.read_flows(limit=1)
    except Exception as error:  # of httpx, of Prefect, or of parsing what another kind of server said
        status = getattr(getattr(error, "response", None), "status_code", None)
        cause = f"status {status}" if status else str(error).partition("\n")[0] or type(error).__name__
        raise VbflexError(
            f"PREFECT_API_URL names {url}, which does not answer or wants other credentials ({cause}). "
            "Start that server or set PREFECT_API_AUTH_STRING, or unset the variable to use vbflex's own."
        ) from None
    return url


@contextmanager
def prefect_api(workspace: Workspace) -> Iterator[None]:
    """A server for the flows of one command: the given one, the one of `vbflex serve`, or one for the occasion."""
    prepare_environment(workspace)
    if given_server():
        yield
        return
    before = dict(os.environ)
    served = workspace.served_addresses().get("prefect", "")
    if served.startswith(f"http://{LOOPBACK}"):
        use_server(workspace, served)
    server = (
        None
        if served and answers(f"{served}/api")
        else PrefectServer(workspace, claim_port(LOOPBACK, 0), with_ui=False)
    )
    try:
        if server:
            server.start()
        yield
    finally:
        if server:
            flush_prefect()
            server.stop()
        os.environ.clear()
        os.environ.update(before)


def flush_prefect() -> None:
    """Send the logs and events that are still queued, which would otherwise be retried at exit against no server."""
    if "prefect" in sys.modules:
        from prefect.events.worker import EventsWorker
        from prefect.logging.handlers import APILogWorker

        APILogWorker.drain_all(timeout=10)
        EventsWorker.drain_all(timeout=10)
        time.sleep(_RECORDER_S)
