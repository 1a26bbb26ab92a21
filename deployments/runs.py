"""What `vbflex serve` asks of the Prefect API about its workspace's runs."""

import hashlib
import logging
from collections.abc import Collection
from datetime import UTC, datetime

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas import filters
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.sorting import FlowRunSort
from prefect.states import Cancelled, Crashed

from vbflex.pipeline.operations.run_times import EndedRun
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.tables.problems import counted
from vbflex.tasks.deeds import deeds_in

logger = logging.getLogger("vbflex.runner")

_ENDED = [StateType.COMPLETED, StateType.FAILED, StateType.CRASHED]
_LATEST = 12  # as many as can run at once


def workspace_tag(workspace: Workspace) -> str:
    """Tells workspaces apart on a server that they share."""
    return f"vbflex-{hashlib.sha256(bytes(workspace.root)).hexdigest()[:6]}"


def deployment_name(workspace: Workspace, name: str) -> str:
    return f"{name} ({workspace_tag(workspace)})"


def end_leftover_runs(workspace: Workspace, wanted: Collection[str]) -> None:
    """End what an earlier runner left, and ask for one catch-up in place of all the late runs."""
    with get_client(sync_client=True) as client:
        for deployment in _deployments(client, workspace):
            if deployment.name not in wanted:
                client.delete_deployment(deployment.id)
        late = filters.FlowRunFilterExpectedStartTime(before_=datetime.now(UTC))
        while runs := _runs(client, workspace, [StateType.SCHEDULED], expected_start_time=late):
            logger.info("One catch-up run takes the place of %s.", counted(len(runs), "late run"))
            for run in runs:
                client.set_flow_run_state(
                    run.id, Cancelled(message="Late; the catch-up run does its work."), force=True
                )
        while runs := _runs(client, workspace, [StateType.PENDING, StateType.RUNNING, StateType.CANCELLING]):
            for run in runs:
                client.set_flow_run_state(
                    run.id, Crashed(message="Its process had ended when vbflex started."), force=True
                )
    request_catch_up(workspace)


def request_catch_up(workspace: Workspace) -> None:
    """Ask for a catch-up run, unless one is already waiting or the runner has yet to register it."""
    with get_client(sync_client=True) as client:
        for deployment in _deployments(client, workspace):
            if deployment.name == deployment_name(workspace, "catch-up") and not _runs(
                client, workspace, [StateType.SCHEDULED], deployment_id={"any_": [deployment.id]}
            ):
                client.create_flow_run_from_deployment(deployment.id)


def ended_runs(workspace: Workspace) -> dict[str, list[EndedRun]]:
    """By the name of its plan, each deployment's latest runs that ended, but for those cancelled unstarted."""
    latest = {}
    with get_client(sync_client=True) as client:
        cancelled = _runs(client, workspace, [StateType.CANCELLED], _LATEST)
        for deployment in _deployments(client, workspace):
            plan = deployment.name.rpartition(" (")[0]
            runs = _runs(client, workspace, _ENDED, _LATEST, deployment_id={"any_": [deployment.id]})
            runs += [run for run in cancelled if run.deployment_id == deployment.id and run.run_count]
            latest[plan] = [
                EndedRun(
                    str(run.id),
                    # A run is given its name by its own process, which may have died first.
                    run.name if run.run_count else f"{plan} {run.name}",
                    state.name or "",
                    state.message or "",
                    state.timestamp,
                    run.total_run_time.total_seconds(),
                    deeds_in(run.labels),
                )
                for run in runs
                if (state := run.state)
            ]
    return latest


def _deployments(client: SyncPrefectClient, workspace: Workspace) -> list[DeploymentResponse]:
    ours = filters.DeploymentFilter(tags=filters.DeploymentFilterTags(all_=[workspace_tag(workspace)]))
    return client.read_deployments(deployment_filter=ours)


def _runs(
    client: SyncPrefectClient,
    workspace: Workspace,
    states: list[StateType],
    limit: int = 100,
    **conditions: object,
) -> list[FlowRun]:
    wanted = filters.FlowRunFilter.model_validate(
        {"tags": {"all_": [workspace_tag(workspace)]}, "state": {"type": {"any_": states}}, **conditions}
    )
    return client.read_flow_runs(
        flow_run_filter=wanted, sort=FlowRunSort.EXPECTED_START_TIME_DESC, limit=limit
    )
