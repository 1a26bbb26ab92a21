"""Refuses a job that cannot fit in memory, before any of it is done."""

from pathlib import Path

import psutil

from vbflex.engine.simulator import CHECKPOINT_BYTES
from vbflex.engine.threads import thread_count
from vbflex.errors import InputError

_BYTES_PER_DEVICE = 250
_BYTES_PER_DEVICE_AND_THREAD = 60
_MORE_BYTES_PER_TANK_OR_HOUSE, _MORE_CHECKPOINT_BYTES = 1400, 20
_BYTES_PER_TRIAL_MINUTE = 140
_BYTES_PER_TRIAL_MINUTE_AND_SITE = 8
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def check_memory(devices: int, trials: int, minutes: int, sites: int, unseen: int = 0) -> None:
    """`unseen` counts the devices among them that have states which no sensor sees."""
    needed = (
        devices * (_BYTES_PER_DEVICE + _BYTES_PER_DEVICE_AND_THREAD * thread_count())
        + unseen * _MORE_BYTES_PER_TANK_OR_HOUSE
        + trials * minutes * (_BYTES_PER_TRIAL_MINUTE + _BYTES_PER_TRIAL_MINUTE_AND_SITE * sites)
        + min(CHECKPOINT_BYTES, (5 * devices + _MORE_CHECKPOINT_BYTES * unseen) * trials)
    )
    if needed > (available := _available_bytes()):
        raise InputError(
            f"{trials:,} trials of {devices:,} devices over {minutes:,} minutes need about "
            f"{needed / 1e9:,.1f} GB "
            f"of memory, and {available / 1e9:,.1f} GB is free. Use fewer trials, periods or devices."
        )


def _available_bytes() -> int:
    try:
        limit = int(_CONTAINER_LIMIT.read_text())
    except (OSError, ValueError):  # no container, or one without a limit
        return int(psutil.virtual_memory().available)
    return min(limit, int(psutil.virtual_memory().available))
