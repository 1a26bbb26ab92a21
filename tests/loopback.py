"""A real HTTP server on loopback that plays back prepared replies.

with serve(Reply(status=429), Reply(b"data")) as server:
    fetch(server.url)
assert len(server.requests) == 2
"""

import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit


@dataclass
class Reply:
    body: bytes = b""
    status: int = 200
    headers: dict = field(default_factory=dict)
    hang: bool = False  # never answer
    drop: bool = False  # close the connection without a word
    cut_at: int | None = None  # promise the whole body, and send this much
    drip_s: float = 0.0  # wait this long before each byte


@dataclass
class Request:
    method: str
    path: str
    query: dict
    headers: dict  # with names in lower case
    body: bytes


class _Handler(BaseHTTPRequestHandler):
    def answer(self):
        server, target = self.server, urlsplit(self.path)
        headers = {name.lower(): value for name, value in self.headers.items()}
        body = self.rfile.read(int(headers.get("content-length", 0)))
        request = Request(self.command, target.path, dict(parse_qsl(target.query)), headers, body)
        with server.lock:
            reply = server.replies[min(len(server.requests), len(server.replies) - 1)]
            server.requests.append(request)
        if callable(reply):
            reply = reply(request)
        if reply.hang:
            server.stopping.wait()
        if not (reply.hang or reply.drop):
            with suppress(ConnectionError):  # a client that gives up is what some tests are about
                self.send(reply)

    do_GET = do_POST = answer  # noqa: N815

    def send(self, reply):
        self.send_response(reply.status)
        for name, value in {"Content-Length": len(reply.body), **reply.headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        body = reply.body[: reply.cut_at]
        for part in [bytes([byte]) for byte in body] if reply.drip_s else [body]:
            if self.server.stopping.wait(reply.drip_s):
                return
            self.wfile.write(part)

    def log_message(self, *_):
        pass


@contextmanager
def serve(*replies):
    """Answer requests with `replies` in turn, the last one from then on. A reply may be a function of the
    request. Yields a server with `url`, and with the `requests` that it has received.
    """
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.replies, server.requests = replies, []
        server.lock, server.stopping = threading.Lock(), threading.Event()
        thread = threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01})
        thread.start()
        try:
            yield server
        finally:
            server.stopping.set()
            server.shutdown()
            thread.join()
