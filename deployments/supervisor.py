"""`vbflex serve`: starts the Prefect server, the runner, the watch, the console and any dispatcher."""

import json
import logging
import os
import signal
import socket
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from datetime import UTC, datetime

from vbflex.deployments.processes import Child, claim_port
from vbflex.deployments.schedules import plans
from vbflex.deployments.server import (
    LOOPBACK,
    PrefectServer,
    given_server,
    password_file,
    prepare_environment,
)
from vbflex.dispatch.broker import require_mqtt
from vbflex.errors import VbflexError
from vbflex.files import write_atomically
from vbflex.pipeline.workspace.alerts import report_outside_database
from vbflex.pipeline.workspace.folder import ADDRESSES_FILE, SETTINGS_FILE, Workspace

logger = logging.getLogger("vbflex.serve")

_CONSOLE_START_S = 30
_SETTLED_S = 300  # a child that lives this long has recovered
_DEATHS_BEFORE_ALERT = 3
_LONGEST_PAUSE_S = 30


def serve(workspace: Workspace, announce: Callable[[Mapping[str, str]], None]) -> None:
    """Run until Ctrl-C or SIGTERM. `announce` is given the addresses once everything has started."""
    settings, root = workspace.settings.serve, str(workspace.root)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with workspace.exclusive("serving", wait_s=0), ExitStack() as stack, suppress(KeyboardInterrupt):
        claim_port(settings.host, settings.console_port, "serve.console_port")
        workspace.database  # noqa: B018 - migrate once, and fail now if it cannot be opened
        if workspace.settings.dispatch.broker:
            require_mqtt()
        prepare_environment(workspace)
        children, addresses = _prefect(workspace)
        addresses["console"] = settings.console_url
        write_atomically(workspace.root / ADDRESSES_FILE, json.dumps(addresses).encode())
        runner = Child(
            "runner",
            ["vbflex.deployments.runner", root],
            os.environ | {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING"},
        )
        watch = Child(
            "watch", ["vbflex.deployments.watch", root], os.environ | {"PREFECT_LOGGING_EXTRA_LOGGERS": ""}
        )
        console = Child("console", ["vbflex", "console", "--workspace", root], dict(os.environ))
        dispatcher = Child("dispatcher", ["vbflex", "dispatch", "run", "--workspace", root], dict(os.environ))
        children += [runner, watch, console]
        for child in (*children, dispatcher):
            stack.callback(child.stop)
        stack.callback(_ignore_further_signals)
        if workspace.settings.dispatch.broker:  # first, since an activation may be running
            children.insert(0, dispatcher)
        for child in children:
            child.start()
        _wait_for_port(console, settings.host, settings.console_port)
        announce(addresses)
        _supervise(workspace, children, runner, dispatcher)


def _prefect(workspace: Workspace) -> tuple[list[Child], dict[str, str]]:
    """The server to run, if none was given, and where its UI is."""
    if api_url := given_server():
        return [], {"prefect": os.environ.get("PREFECT_UI_URL") or api_url.rstrip("/").removesuffix("/api")}
    port = claim_port(LOOPBACK, workspace.settings.serve.prefect_port, "serve.prefect_port")
    server = PrefectServer(workspace, port, with_ui=True)
    return [server], {"prefect": server.url, "password_file": str(password_file(workspace))}


def _wait_for_port(child: Child, host: str, port: int) -> None:
    give_up = time.monotonic() + _CONSOLE_START_S
    while child.running and time.monotonic() < give_up:
        with suppress(OSError), socket.create_connection((host, port), timeout=1):
            return
        time.sleep(0.2)


def _supervise(workspace: Workspace, children: Sequence[Child], runner: Child, dispatcher: Child) -> None:
    every = list(dict.fromkeys([*children, dispatcher]))
    deaths, started_s = dict.fromkeys(every, 0), dict.fromkeys(every, time.monotonic())
    edited_ns = 0
    while True:
        for child in every:
            if child is dispatcher and not workspace.settings.dispatch.broker:
                continue
            lived_s = time.monotonic() - started_s[child]
            if child.running or lived_s < min(2 ** deaths[child], _LONGEST_PAUSE_S):
                continue
            deaths[child] = 1 if lived_s > _SETTLED_S else deaths[child] + 1
            logger.warning("The %s has stopped, and is being started again.", child.name)
            if deaths[child] == _DEATHS_BEFORE_ALERT:
                message = f"The {child.name} of {workspace.root} keeps stopping. `vbflex serve` prints why."
                report_outside_database(workspace, "child_down", message, datetime.now(UTC))
            started_s[child] = time.monotonic()
            try:
                child.start()
                if isinstance(child, PrefectServer):  # a new runner ends the runs that lost their server
                    runner.start()
            except (VbflexError, OSError) as error:
                logger.error("%s", error)
        with suppress(VbflexError, OSError):  # the watch reports a bad edit
            if edited_ns != (edited_ns := (workspace.root / SETTINGS_FILE).stat().st_mtime_ns):
                before, workspace = workspace, Workspace(workspace.root)
                if plans(workspace) != plans(before):
                    logger.warning("The schedules have changed, and are being registered again.")
                    runner.start()
                if _connection(workspace) != _connection(before):
                    logger.warning("The broker has changed.")
                    dispatcher.stop()
                    if workspace.settings.dispatch.broker:
                        dispatcher.start()
        time.sleep(0.5)


def _connection(workspace: Workspace) -> tuple[str | None, str | None]:
    return workspace.settings.dispatch.broker, workspace.settings.dispatch.ca_file


def _ignore_further_signals() -> None:
    """A second Ctrl-C must not leave children behind."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
