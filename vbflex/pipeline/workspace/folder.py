"""A workspace: one folder with the settings, the database, the caches, an inbox and an outbox."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from string import Template

from filelock import FileLock, Timeout

from vbflex.errors import InputError, VbflexError
from vbflex.files import write_atomically
from vbflex.markets.rules import MarketRules
from vbflex.pipeline.workspace.configuration import read_settings
from vbflex.pipeline.workspace.settings import Secrets, Settings
from vbflex.store.database import Database, open_database

SETTINGS_FILE = "vbflex.toml"
DATABASE_FILE = "vbflex.db"
ADDRESSES_FILE = "addresses.json"

_SQLITE = "sqlite:///"


class Workspace:
    """Cheap to open, so that each step can see the settings as they are now."""

    def __init__(self, root: Path | str, settings: Settings | None = None) -> None:
        """With `settings`, the folder needs no file of them."""
        self.root = Path(root).resolve()
        if not (settings or (self.root / SETTINGS_FILE).is_file()):
            raise InputError(
                f"{self.root} is not a workspace: it has no {SETTINGS_FILE}. Name one with --workspace or "
                "VBFLEX_WORKSPACE, or make one with `vbflex init DIR`."
            )
        self.settings = settings or read_settings(self.root / SETTINGS_FILE)
        self.secrets = Secrets()
        self.rules = self.settings.market_rules()

    @classmethod
    def create(cls, root: Path, template: str = "example.toml", **values: str) -> "Workspace":
        """Make a workspace from one of the settings files in `data/`."""
        if (root / SETTINGS_FILE).exists():
            raise InputError(f"{root} is already a workspace. Choose another folder.")
        if root.exists() and not root.is_dir():
            raise InputError(f"{root} is a file. Choose a folder.")
        text = Template((files("vbflex.data") / template).read_text(encoding="utf-8")).substitute(values)
        for folder in ("inbox", "outbox"):
            (root / folder).mkdir(parents=True, exist_ok=True)
        write_atomically(root / SETTINGS_FILE, text.encode())
        return cls(root)

    @property
    def markets(self) -> dict[str, MarketRules]:
        """The markets to bid in."""
        return {name: rules for name, rules in self.rules.items() if self.settings.market(name).enabled}

    @cached_property
    def database(self) -> Database:
        url = self.settings.database_url or f"{_SQLITE}{DATABASE_FILE}"
        return open_database(
            f"{_SQLITE}{self.root / url.removeprefix(_SQLITE)}" if url.startswith(_SQLITE) else url
        )

    def folder(self, name: str) -> Path:
        """`inbox`, `outbox`, `cache`, `locks` and the like, made on first use."""
        (self.root / name).mkdir(parents=True, exist_ok=True)
        return self.root / name

    def served_addresses(self) -> dict[str, str]:
        """Where `vbflex serve` last put the "console" and the "prefect" UI."""
        try:
            return dict(json.loads((self.root / ADDRESSES_FILE).read_bytes()))
        except (OSError, ValueError):
            return {}

    def flow_run_url(self, flow_run_id: str | None) -> str | None:
        """A run's page in Prefect's current UI, if the workspace has been served."""
        addresses = self.served_addresses()
        pages = addresses.get("prefect_pages") or addresses.get("prefect")
        return f"{pages}/runs/flow-run/{flow_run_id}" if pages and flow_run_id else None

    def is_busy(self, activity: str) -> bool:
        try:
            with self.exclusive(activity, wait_s=0):
                return False
        except VbflexError:
            return True

    @contextmanager
    def exclusive(self, activity: str, wait_s: float = 3600) -> Iterator[None]:
        """Keep other processes and threads out of one activity. The lock dies with its holder."""
        lock = FileLock(self.folder("locks") / f"{activity.replace(' ', '-')}.lock")
        try:
            lock.acquire(timeout=wait_s)
        except Timeout:
            raise VbflexError(f"Another vbflex process is already {activity} in {self.root}.") from None
        try:
            yield
        finally:
            lock.release()
