"""`vbflex console`: the operator's pages and the HTTP API, without the schedules."""

import signal
from contextlib import suppress
from typing import Annotated

import typer

from vbflex.cli.options import WorkspaceOption, current_time, open_workspace
from vbflex.cli.output import note


def console(
    workspace: WorkspaceOption = None,
    host: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Default: serve.host, which is loopback.")
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, metavar="N", help="Default: serve.console_port. 0 picks a free one."),
    ] = None,
    now: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Start the clock at this time. Only in a simulated workspace."),
    ] = None,
) -> None:
    """Run the console and the HTTP API alone, until Ctrl-C or SIGTERM."""
    from vbflex.console.guard import is_loopback
    from vbflex.console.server import listen, web_server
    from vbflex.console.state import Console
    from vbflex.deployments.processes import claim_port

    opened = open_workspace(workspace)
    state = Console(opened, current_time(now, opened) if now else None)
    serve = opened.settings.serve
    host = host or serve.host
    port = claim_port(host, serve.console_port if port is None else port, "--port or serve.console_port")
    listener, address = listen(host, port)
    server = web_server(state, host)
    if not is_loopback(host):
        note(f"Warning: on {host} other machines can connect, and HTTP hides no password. Put TLS in front.")
    # uvicorn stops gracefully, then raises the signal again.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with listener, suppress(KeyboardInterrupt):
        print(f"The console is at {address}", flush=True)
        if state.first_key:
            first = f"{address}/login?key={state.first_key}"
            print(f"Create the first operator with this link, which works once: {first}", flush=True)
        server.run([listener])
