"""What `vbflex serve` asks of the Prefect API about its workspace's runs."""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, datetime

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas import filters
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.sorting import FlowRunSort
from prefect.states import Cancelled, Crashed

from vbflex.pipeline.workspace.folder import Workspace

_ENDED = [StateType.COMPLETED, StateType.FAILED, StateType.CRASHED]


@dataclass(frozen=True)
class EndedRun:
    name: str
    state: str  # "Completed", "Failed", "TimedOut" or "Crashed"
    failed: bool
    message: str
    at: datetime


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


def latest_ended_runs(workspace: Workspace) -> dict[str, EndedRun]:
    """By the name of its plan, each deployment's last run that ended."""
    latest = {}
    with get_client(sync_client=True) as client:
        for deployment in _deployments(client, workspace):
            ended = [
                EndedRun(
                    run.name, state.name or "", not state.is_completed(), state.message or "", state.timestamp
                )
                for run in _runs(client, workspace, _ENDED, limit=3, deployment_id={"any_": [deployment.id]})
                if (state := run.state)
            ]
            if ended:
                latest[deployment.name.rpartition(" (")[0]] = max(ended, key=lambda run: run.at)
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
