"""What a dispatcher must remember across a restart or a registration: leases, overrides, dwell and open minutes."""

import io
import json
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from vbflex.dispatch.steering import Steering
from vbflex.files import write_atomically
from vbflex.pipeline.workspace.folder import Workspace

Checkpoint = dict[str, np.ndarray]

SET_BACK_S = 90  # a last step that lies further ahead shows that the clock has been set back

_FILE = "dispatcher.npz"
_NOT_BY_DEVICE = ("meter.correction", "meter.expected_s")
_BY_MINUTE = ("levels_kw", "closed", "switches", "excursions_c")


def checkpoint_of(steering: Steering) -> Checkpoint:
    steering.meter.gather()
    facts = {name: getattr(steering, name) for name in (*_BY_MINUTE, "ids", "stepped_s")}
    text = json.dumps(facts | {"link": vars(steering.link), "first": steering.meter.first})
    return {name: array.copy() for name, array in _arrays(steering)} | {
        "facts": np.frombuffer(text.encode(), np.uint8)
    }


def restore(steering: Steering, kept: Checkpoint, now_s: float) -> bool:
    """For the devices that it knows. False if it is of another version, or if the clock has been set back since.

    Then only the households' overrides are kept, for the time that they had left.
    """
    arrays = dict(_arrays(steering))
    if kept.keys() != {*arrays, "facts"} or any(
        kept[name].shape[1:] != arrays[name].shape[1:] for name in arrays
    ):
        return False
    facts: dict[str, Any] = json.loads(kept["facts"].tobytes())
    places = pd.Index(facts["ids"]).get_indexer(pd.Index(steering.ids))
    if (ahead_s := facts["stepped_s"] - now_s) > SET_BACK_S:
        steering.leases.switched_off[places >= 0] = kept["leases.switched_off"][places[places >= 0]]
        steering.leases.override_until_s[places >= 0] = (
            kept["leases.override_until_s"][places[places >= 0]] - ahead_s
        )
        return False
    steering.meter.shares[:] = 0
    for name, array in arrays.items():
        if name in _NOT_BY_DEVICE:
            array[:] = kept[name]
        else:
            array[places >= 0] = kept[name][places[places >= 0]]
    for name in _BY_MINUTE:
        setattr(steering, name, {int(minute): value for minute, value in facts[name].items()})
    vars(steering.link).update(facts["link"])
    steering.meter.first, steering.stepped_s = facts["first"], facts["stepped_s"]
    steering.loop.resume_from(facts["stepped_s"])
    return True


def save_checkpoint(workspace: Workspace, checkpoint: Checkpoint) -> None:
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **checkpoint)
    write_atomically(workspace.folder("cache") / _FILE, content.getvalue())


def load_checkpoint(workspace: Workspace) -> Checkpoint:
    """Empty if there is none that can be read. The leases that it knew of end by themselves."""
    try:
        with np.load(workspace.root / "cache" / _FILE) as file:
            return dict(file)
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile):
        return {}


def _arrays(steering: Steering) -> Iterator[tuple[str, np.ndarray]]:
    parts = {"meter": steering.meter, "leases": steering.leases, "readings": steering.readings}
    for title, part in (parts | {"memory": steering.loop.memory}).items():
        for name, value in vars(part).items():
            if isinstance(value, np.ndarray) and not name.startswith("_"):
                yield f"{title}.{name}", value
    yield "expected_kw", steering.expected_kw
