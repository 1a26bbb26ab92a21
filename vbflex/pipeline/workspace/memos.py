"""Notes of work that need not be done again. They are no records: losing one only costs that work."""

import json
from typing import Any

from vbflex.files import write_atomically
from vbflex.pipeline.workspace.folder import Workspace


def read_memo(workspace: Workspace, name: str) -> dict[str, Any]:
    try:
        return dict(json.loads((workspace.root / "cache" / f"{name}.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def write_memo(workspace: Workspace, name: str, memo: dict[str, Any]) -> None:
    write_atomically(workspace.folder("cache") / f"{name}.json", json.dumps(memo).encode())
