"""How tasks are retried. Every step is idempotent, so a retry is always safe.

Each network call has its own time-out, because Prefect's cannot interrupt a blocked call.
"""

from typing import Any

from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State, TaskRun

from vbflex.errors import InputError


def _may_pass(_task: Task[..., Any], _run: TaskRun, state: State[Any]) -> bool:
    """Bad input stays bad, however often it is tried."""
    return not isinstance(state.data, InputError)


RETRIED: dict[str, Any] = {
    "cache_policy": NO_CACHE,
    "retries": 2,
    "retry_delay_seconds": [1, 5],
    "retry_condition_fn": _may_pass,
}
