"""What `vbflex serve` asks of the Prefect API about its workspace's runs."""

import hashlib
from collections.abc import Collection
from datetime import UTC, datetime

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas import filters
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.client.schemas.sorting import FlowRunSort
from prefect.states import Cancelled, Crashed

from vbflex.pipeline.workspace import Workspace

_ENDED = [StateType.COMPLETED, StateType.FAILED, StateType.CRASHED]


def workspace_tag(workspace: Workspace) -> str:
    """Tells workspaces apart on a server that they share."""
    return f"vbflex-{hashlib.sha256(bytes(workspace.root)).hexdigest()[:6]}"


def deployment_name(workspace: Workspace, name: str) -> str:
    return f"{name} ({workspace_tag(workspace)})"


def clear_the_decks(workspace: Workspace, wanted: Collection[str]) -> None:
    """End what an earlier runner left, and ask for one catch-up in place of all the late runs."""
    with get_client(sync_client=True) as client:
        ours = filters.DeploymentFilter(tags=filters.DeploymentFilterTags(all_=[workspace_tag(workspace)]))
        for deployment in client.read_deployments(deployment_filter=ours):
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
    """Ask for a catch-up run, unless one is already waiting."""
    with get_client(sync_client=True) as client:
        deployment = client.read_deployment_by_name(f"catch-up/{deployment_name(workspace, 'catch-up')}")
        if not _runs(
            client,
            workspace,
            [StateType.SCHEDULED],
            deployment_id=filters.FlowRunFilterDeploymentId(any_=[deployment.id]),
        ):
            client.create_flow_run_from_deployment(deployment.id)


def latest_ended_runs(workspace: Workspace) -> dict[str, FlowRun]:
    """By deployment name, its run that ended last. A run that timed out has failed."""
    with get_client(sync_client=True) as client:
        ours = filters.DeploymentFilter(tags=filters.DeploymentFilterTags(all_=[workspace_tag(workspace)]))
        names = {
            deployment.id: deployment.name.rpartition(" (")[0]
            for deployment in client.read_deployments(deployment_filter=ours)
        }
        ended = sorted(
            _runs(client, workspace, _ENDED),
            key=lambda run: run.state.timestamp if run.state else datetime.min.replace(tzinfo=UTC),
        )
        return {names[run.deployment_id]: run for run in ended if run.deployment_id in names}


def _runs(
    client: SyncPrefectClient, workspace: Workspace, states: list[StateType], **conditions: object
) -> list[FlowRun]:
    wanted = filters.FlowRunFilter.model_validate(
        {"tags": {"all_": [workspace_tag(workspace)]}, "state": {"type": {"any_": states}}, **conditions}
    )
    return client.read_flow_runs(flow_run_filter=wanted, sort=FlowRunSort.EXPECTED_START_TIME_DESC, limit=60)
