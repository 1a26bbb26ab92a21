"""`vbflex serve`: starts the Prefect server, the runner and the console, and keeps them running."""

import json
import logging
import os
import signal
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from datetime import UTC, datetime

from vbflex.deployments.processes import Child, claim_port
from vbflex.deployments.server import (
    LOOPBACK,
    PrefectServer,
    given_server,
    password_file,
    prepare_environment,
)
from vbflex.errors import VbflexError
from vbflex.files import write_atomically
from vbflex.pipeline.alerts import report_outside_database
from vbflex.pipeline.workspace import ADDRESSES_FILE, Workspace

logger = logging.getLogger("vbflex.serve")

_LOOK_S = 10.0
_LOOKS_BEFORE_ALERT = 3
_RESTART_PAUSE_S = 5.0


def serve(workspace: Workspace, announce: Callable[[Mapping[str, str]], None]) -> None:
    """Run until Ctrl-C or SIGTERM. `announce` is given the addresses once everything has started."""
    settings = workspace.settings.serve
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with workspace.exclusive("serving", wait_s=0), ExitStack() as stack, suppress(KeyboardInterrupt):
        claim_port(settings.host, settings.console_port, "serve.console_port")
        workspace.database  # noqa: B018 - migrate once, and fail now if it cannot be opened
        prepare_environment(workspace)
        children: list[Child] = []
        addresses = {"console": settings.console_url}
        if api_url := given_server():
            addresses["prefect"] = os.environ.get("PREFECT_UI_URL") or api_url.rstrip("/").removesuffix(
                "/api"
            )
        else:
            server = PrefectServer(
                workspace, claim_port(LOOPBACK, settings.prefect_port, "serve.prefect_port"), with_ui=True
            )
            children.append(server)
            addresses |= {"prefect": server.url, "password_file": str(password_file(workspace))}
        write_atomically(workspace.root / ADDRESSES_FILE, json.dumps(addresses).encode())
        runner_environment = os.environ | {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING"}
        children.append(
            Child("runner", ["vbflex.deployments.runner", str(workspace.root)], runner_environment)
        )
        children.append(
            Child("console", ["vbflex", "console", "--workspace", str(workspace.root)], dict(os.environ))
        )
        for child in children:
            stack.callback(child.stop)
        stack.callback(_ignore_further_signals)
        for child in children:
            child.start()
        announce(addresses)
        _supervise(workspace, children)


def _supervise(workspace: Workspace, children: list[Child]) -> None:
    from vbflex.deployments.watch import Watch  # imports Prefect, which needed the environment first

    watch, next_look, failed_looks = Watch(datetime.now(UTC)), time.monotonic() + _LOOK_S, 0
    while True:
        for child in children:
            if not child.running:
                logger.warning("The %s has stopped, and is being started again.", child.name)
                try:
                    child.start()
                except VbflexError as error:
                    logger.error("%s", error)
                time.sleep(_RESTART_PAUSE_S)
        if time.monotonic() >= next_look:
            try:
                watch.look(Workspace(workspace.root), datetime.now(UTC))
                failed_looks = 0
            except (
                Exception
            ) as error:  # the watch must outlive a full disk, a bad edit or a restarting server
                failed_looks += 1
                if failed_looks == _LOOKS_BEFORE_ALERT:
                    report_outside_database(
                        workspace, f"vbflex cannot watch {workspace.root}: {error}", datetime.now(UTC)
                    )
            next_look = time.monotonic() + _LOOK_S
        time.sleep(0.5)


def _ignore_further_signals() -> None:
    """A second Ctrl-C must not leave children behind."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
