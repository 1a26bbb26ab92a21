"""What one running console keeps, and what each request is given of it."""

import hashlib
import secrets
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from typing import Annotated, Literal

from anyio import CapacityLimiter
from fastapi import Depends, Request
from pydantic import Field

from vbflex.console.throttle import Throttle
from vbflex.errors import InputError
from vbflex.pipeline.book.review import Act
from vbflex.pipeline.workspace.accounts import Caller, list_accounts
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.tables import Problem

FIRST_DAY, LAST_DAY = date(2000, 1, 1), date(2199, 12, 31)
Day = Annotated[date, Field(ge=FIRST_DAY, le=LAST_DAY)]
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,100}$")]  # of a bid or a market


@dataclass(frozen=True)
class Notice:
    """What came of an action, shown once on the next page."""

    level: Literal["done", "warning", "refused"]
    text: str = ""  # in the language of the page
    messages: tuple[str, ...] = ()  # as the pipeline wrote them
    problems: tuple[Problem, ...] = ()


class Console:
    def __init__(self, workspace: Workspace, starting_at: datetime | None = None) -> None:
        self.clock_offset = starting_at - datetime.now(UTC) if starting_at else timedelta(0)
        self._workspace, self._read_at = self._allowed(workspace), _changed_at(workspace)
        self.settings_problem: str | None = None
        # Browsers do not keep cookies apart by port, so two consoles on one machine need two names.
        self.cookie = f"vbflex_{hashlib.sha256(bytes(workspace.root)).hexdigest()[:8]}"
        self.first_key = None if list_accounts(workspace.database) else secrets.token_urlsafe(24)
        self.throttle = Throttle()
        self.notices: dict[str, list[Notice]] = {}
        # Slow or large work queues here, so that it never takes the threads that pages need.
        self.hashing, self.explaining, self.importing, self.sizing = (
            CapacityLimiter(n) for n in (2, 1, 1, 1)
        )
        self.answering = CapacityLimiter(1)  # an activation must not wait for a large snapshot

    def now(self) -> datetime:
        return datetime.now(UTC) + self.clock_offset

    def workspace(self) -> Workspace:
        """With the settings as they are now. A bad edit must not lock an operator out before a gate."""
        if (changed_at := _changed_at(self._workspace)) != self._read_at:
            try:
                self._workspace, self.settings_problem = self._allowed(Workspace(self._workspace.root)), None
            except InputError as error:
                self.settings_problem = str(error)
            self._read_at = changed_at
        return self._workspace

    def _allowed(self, workspace: Workspace) -> Workspace:
        if self.clock_offset and not workspace.settings.simulation.enabled:
            raise InputError(
                "--now is only for a simulated workspace, such as the demo's: "
                "a false clock could change a real bid after its gate."
            )
        return workspace


@dataclass(frozen=True)
class Visit:
    """One request. `login` is the secret of its cookie, and is empty for a token or a stranger."""

    console: Console
    workspace: Workspace
    caller: Caller | None = None
    login: str = field(default="", repr=False)
    is_refresh: bool = False

    @property
    def now(self) -> datetime:
        return self.console.now()

    @property
    def csrf_token(self) -> str:
        return hashlib.sha256(f"csrf {self.login}".encode()).hexdigest()

    @property
    def actor(self) -> str:
        assert self.caller, "the guard lets no stranger act"
        return f"{self.caller.name} ({'console' if self.login else 'API'})"

    def act(self, reason: str) -> Act:
        return Act(self.actor, self.console.now, reason.strip())

    def tell(self, notice: Notice) -> None:
        self.console.notices.setdefault(self.csrf_token, []).append(notice)

    def take_notices(self) -> list[Notice]:
        """A page that refreshes itself in another tab must not swallow them."""
        return [] if self.is_refresh else self.console.notices.pop(self.csrf_token, [])


async def _visit(request: Request) -> Visit:
    visit: Visit = request.state.visit
    return visit


Visiting = Annotated[Visit, Depends(_visit)]


def _changed_at(workspace: Workspace) -> tuple[int, int] | None:
    try:
        status = (workspace.root / SETTINGS_FILE).stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size
