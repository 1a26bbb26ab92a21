"""Asking a Prefect server what happened, and waiting for it."""

import time

from prefect.client.base import PrefectHttpxSyncClient


def find(api_url, what, auth=None, **body):
    """`what` is "flow_runs", "task_runs", "artifacts" or "deployments"."""
    with PrefectHttpxSyncClient(base_url=api_url, auth=auth, timeout=30, enable_csrf_support=True) as client:
        return client.post(f"/{what}/filter", json=body).json()


def of_run(api_url, what, run_id, auth=None):
    return find(api_url, what, auth, flow_runs={"id": {"any_": [str(run_id)]}})


def eventually(look, patience_s=180):
    """The first true result of `look`. The patience is for a busy machine, and is no claim about speed."""
    give_up = time.monotonic() + patience_s
    while not (found := look()):
        assert time.monotonic() < give_up, "it never happened"
        time.sleep(0.3)
    return found
