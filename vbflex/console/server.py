"""Serves the console over HTTP."""

import socket

import uvicorn

from vbflex.console.app import create_app
from vbflex.console.state import Console

_GRACE_S = 5


def web_server(console: Console, host: str) -> uvicorn.Server:
    """It keeps no access log, which would hold the one-time link."""
    config = uvicorn.Config(
        create_app(console, host),
        log_level="warning",
        access_log=False,
        server_header=False,
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=_GRACE_S,
    )
    return uvicorn.Server(config)


def listen(host: str, port: int) -> tuple[socket.socket, str]:
    """A socket that queues connections from now on, and the address to open in a browser."""
    listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    # Connections inherit this. Without it, a reply's body waits 40 ms for its header to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    name = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return listener, f"http://{f'[{name}]' if ':' in name else name}:{listener.getsockname()[1]}"
