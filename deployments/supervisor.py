"""`vbflex serve`: starts the Prefect server, the runner, the watch, the console and any dispatcher."""

import json
import logging
import math
import os
import signal
import socket
import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack, suppress
from datetime import UTC, datetime
from importlib.resources import files

from vbflex.deployments.log import announce
from vbflex.deployments.processes import Child, claim_port
from vbflex.deployments.pulse import beating
from vbflex.deployments.schedules import plans
from vbflex.deployments.server import (
    LOOPBACK,
    PrefectServer,
    current_pages,
    given_server,
    password_file,
    prepare_environment,
)
from vbflex.dispatch.broker import require_mqtt
from vbflex.errors import VbflexError
from vbflex.files import write_atomically
from vbflex.pipeline.workspace.alerts import report_outside_database
from vbflex.pipeline.workspace.folder import ADDRESSES_FILE, SETTINGS_FILE, Workspace
from vbflex.pipeline.workspace.memos import read_memo
from vbflex.waiting import while_waiting

logger = logging.getLogger("vbflex.serve")

_CONSOLE_START_S = 30
_SETTLED_S = 300  # a child that lives this long has recovered
_DEATHS_BEFORE_ALERT = 3
_LONGEST_PAUSE_S = 30
_WATCH_IDLE_S = 60


def serve(workspace: Workspace) -> None:
    """Run until Ctrl-C or SIGTERM."""
    settings = workspace.settings.serve
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with workspace.exclusive("serving", wait_s=0), ExitStack() as stack, suppress(KeyboardInterrupt):
        claim_port(settings.host, settings.console_port, "serve.console_port")
        logger.info("Starting in %s. The first start takes about half a minute.", workspace.root)
        with _waiting_for("the database"):
            workspace.database  # noqa: B018 - migrate once, and fail now if it cannot be opened
        if workspace.settings.dispatch.broker:
            require_mqtt()
        prepare_environment(workspace)
        server, addresses = _prefect(workspace)
        addresses["console"] = settings.console_url
        _publish(workspace, addresses)
        family = _Family(workspace, server)
        stack.enter_context(beating(lambda: family.workspace, family.down))
        stack.callback(family.stop)
        family.start()
        _publish(workspace, addresses | {"prefect_pages": current_pages(addresses["prefect"])})
        with _waiting_for("the console"):
            _wait_for_port(family.console, settings.host, settings.console_port)
        _announce(addresses)
        while True:
            family.restart_stopped()
            family.follow_settings()
            time.sleep(0.5)
    logger.info("Stopped.")


class _Family:
    """The children of `serve`."""

    def __init__(self, workspace: Workspace, server: PrefectServer | None) -> None:
        self.workspace = workspace  # as last read without fault
        root, environment = str(workspace.root), dict(os.environ)
        self._runner = Child(
            "runner",
            ["vbflex.deployments.runner", root],
            {
                "PREFECT_LOGGING_SETTINGS_PATH": str(files("vbflex.deployments") / "logging.yml"),
                "PREFECT_LOGGING_TO_API_WHEN_MISSING_FLOW": "ignore",  # the runner's own lines belong to no run
            }
            | environment,
        )
        self._watch = Child(
            "watch", ["vbflex.deployments.watch", root], environment | {"PREFECT_LOGGING_EXTRA_LOGGERS": ""}
        )
        self.console = Child("console", ["vbflex", "console", "--workspace", root], environment)
        self._dispatcher = Child(
            "dispatcher", ["vbflex", "dispatch", "run", "--workspace", root], environment
        )
        self._always = [*filter(None, [server]), self._runner, self._watch, self.console]
        self._deaths: Counter[Child] = Counter()
        self._started_s: defaultdict[Child, float] = defaultdict(time.monotonic)
        self._watched_since_s = math.inf
        self._edited_ns = 0

    def start(self) -> None:
        for child in self._wanted():
            self._start(child)
        self._watched_since_s = time.time()

    def stop(self) -> None:
        _ignore_further_signals()
        logger.info("Stopping.")
        with ExitStack() as stack:
            stack.enter_context(_waiting_for("the children to stop"))
            for child in (*self._always, self._dispatcher):
                stack.callback(child.stop)

    def down(self) -> list[str]:
        """A watch that hangs, or fails at every look, is no better than one that has stopped."""
        worked_s = max(read_memo(self.workspace, "watch").get("worked_s", 0), self._watched_since_s)
        idle = time.time() - worked_s > _WATCH_IDLE_S
        return [
            child.name for child in self._wanted() if not child.running or (idle and child is self._watch)
        ]

    def restart_stopped(self) -> None:
        for child in self._wanted():
            lived_s = time.monotonic() - self._started_s[child]
            if child.running or lived_s < min(2 ** self._deaths[child], _LONGEST_PAUSE_S):
                continue
            self._deaths[child] = 1 if lived_s > _SETTLED_S else self._deaths[child] + 1
            logger.warning("The %s has stopped, and is being started again.", child.name)
            if self._deaths[child] == _DEATHS_BEFORE_ALERT:
                message = (
                    f"The {child.name} of {self.workspace.root} keeps stopping. `vbflex serve` prints why."
                )
                report_outside_database(self.workspace, "child_down", message, datetime.now(UTC))
            try:
                self._start(child)
                if isinstance(child, PrefectServer):  # a new runner ends the runs that lost their server
                    self._runner.start()
            except (VbflexError, OSError) as error:
                logger.error("%s", error)

    def follow_settings(self) -> None:
        with suppress(VbflexError, OSError):  # the watch reports a bad edit
            edited_ns = (self.workspace.root / SETTINGS_FILE).stat().st_mtime_ns
            if edited_ns == self._edited_ns:
                return
            self._edited_ns = edited_ns
            before, self.workspace = self.workspace, Workspace(self.workspace.root)
            if plans(self.workspace) != plans(before):
                logger.info("The schedules have changed, and are being registered again.")
                self._runner.start()
            if _connection(self.workspace) != _connection(before):
                logger.info("The broker has changed.")
                self._dispatcher.stop()
                if self.workspace.settings.dispatch.broker:
                    self._start(self._dispatcher)

    def _wanted(self) -> list[Child]:
        """The dispatcher comes first, since an activation may be running."""
        return [self._dispatcher, *self._always] if self.workspace.settings.dispatch.broker else self._always

    def _start(self, child: Child) -> None:
        self._started_s[child] = time.monotonic()
        with _waiting_for(f"the {child.name}"):
            child.start()
        if isinstance(child, PrefectServer):
            logger.info("The Prefect server has started.")


def _waiting_for(what: str) -> AbstractContextManager[None]:
    return while_waiting(lambda waited_s: logger.info("Waiting for %s, %.0f s so far.", what, waited_s))


def _publish(workspace: Workspace, addresses: Mapping[str, str]) -> None:
    write_atomically(workspace.root / ADDRESSES_FILE, json.dumps(addresses).encode())


def _announce(addresses: Mapping[str, str]) -> None:
    password = f"  (its password is in {addresses['password_file']})" if "password_file" in addresses else ""
    announce(
        "serve",
        f"Console:     {addresses['console']}\nPrefect UI:  {addresses['prefect']}{password}\nCtrl-C stops both.",
    )


def _prefect(workspace: Workspace) -> tuple[PrefectServer | None, dict[str, str]]:
    """The server to run, if none was given, and where its UI is."""
    if api_url := given_server():
        return None, {"prefect": os.environ.get("PREFECT_UI_URL") or api_url.rstrip("/").removesuffix("/api")}
    port = claim_port(LOOPBACK, workspace.settings.serve.prefect_port, "serve.prefect_port")
    server = PrefectServer(workspace, port, with_ui=True)
    return server, {"prefect": server.url, "password_file": str(password_file(workspace))}


def _wait_for_port(child: Child, host: str, port: int) -> None:
    give_up = time.monotonic() + _CONSOLE_START_S
    while child.running and time.monotonic() < give_up:
        with suppress(OSError), socket.create_connection((host, port), timeout=1):
            return
        time.sleep(0.2)


def _connection(workspace: Workspace) -> tuple[str | None, str | None]:
    return workspace.settings.dispatch.broker, workspace.settings.dispatch.ca_file


def _ignore_further_signals() -> None:
    """A second Ctrl-C must not leave children behind."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
