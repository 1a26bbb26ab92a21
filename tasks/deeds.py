"""What a run did, in a few words. It is kept in the run's labels, which outlast a process that is killed."""

import time
from collections.abc import Mapping

from prefect import get_client, get_run_logger
from prefect.runtime import deployment, flow_run

_LABEL = "vbflex.did."


def did(deed: str) -> None:
    """Add to the run's line in the output of `vbflex serve`. Failing to do so never fails the run."""
    if not deployment.id:
        return
    try:
        with get_client(sync_client=True) as client:
            client.update_flow_run_labels(flow_run.id, {f"{_LABEL}{time.time_ns()}": deed})
    except Exception as error:
        get_run_logger().warning("Could not note that this run %s: %r", deed, error)


def deeds_in(labels: Mapping[str, object]) -> list[str]:
    return [str(labels[name]) for name in sorted(labels) if name.startswith(_LABEL)]
