"""A real console on a loopback port, and clients of it."""

import re
import threading
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime

import requests

from vbflex.console.server import listen, web_server
from vbflex.console.state import Console
from vbflex.pipeline.workspace import accounts
from vbflex.pipeline.workspace.folder import Workspace

PASSWORD = "a long enough password"


class Client(requests.Session):
    def __init__(self, address):
        super().__init__()
        self.address, self.trust_env, self.csrf = address, False, ""

    def request(self, method, url, **options):
        return super().request(method, self.address + url, timeout=60, **options)

    def submit(self, path, files=None, **fields):
        """Post a form as a page would, and return the page that follows."""
        return self.post(path, data={"csrf": self.csrf, **fields}, files=files)


@dataclass
class Site:
    workspace: Workspace
    console: Console
    address: str

    def stranger(self):
        return Client(self.address)

    def account(self, role):
        """The account that is named after its role."""
        database = self.workspace.database
        if role not in [account.name for account in accounts.list_accounts(database)]:
            accounts.add_account(database, role, PASSWORD, role, datetime.now(UTC))
        return role

    def logged_in(self, role):
        client = self.stranger()
        page = client.post("/login", data={"name": self.account(role), "password": PASSWORD})
        client.csrf = re.search(r'name="csrf" value="(\w+)"', page.text)[1]
        return client

    def with_token(self, role):
        _, secret = accounts.create_token(self.workspace.database, self.account(role), "", datetime.now(UTC))
        client = self.stranger()
        client.headers["Authorization"] = f"Bearer {secret}"
        return client

    def set_clock(self, instant):
        self.console.clock_offset = instant - datetime.now(UTC)


@contextmanager
def serving(workspace, now=None):
    console = Console(workspace, now)
    listener, address = listen("127.0.0.1", 0)
    server = web_server(console, "127.0.0.1")
    thread = threading.Thread(target=server.run, args=([listener],))
    thread.start()
    try:
        yield Site(workspace, console, address)
    finally:
        server.should_exit = True
        thread.join()
