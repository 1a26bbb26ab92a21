"""The child of `vbflex serve` that registers the deployments and executes their runs."""

import sys

import prefect
from prefect.deployments.runner import RunnerDeployment
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from vbflex.deployments.runs import deployment_name, end_leftover_runs, workspace_tag
from vbflex.deployments.schedules import plans
from vbflex.errors import VbflexError
from vbflex.flows.bidding import bid_day_ahead, bid_intraday, submit_bids
from vbflex.flows.delivery import follow_delivery
from vbflex.flows.upkeep import catch_up, keep_house
from vbflex.pipeline.workspace.folder import Workspace

# Runs wait for each other on the workspace's locks, which die with their holder, so this only bounds memory.
_CONCURRENT_RUNS = 12
_POLL_S = 3


def deployments(workspace: Workspace) -> list[RunnerDeployment]:
    flows = {
        flow.name: flow
        for flow in (bid_day_ahead, bid_intraday, submit_bids, follow_delivery, keep_house, catch_up)
    }
    return [
        RunnerDeployment.from_flow(
            flows[plan.flow],
            name=deployment_name(workspace, plan.name),
            schedules=[Cron(cron.line, timezone=cron.timezone) for cron in plan.crons],
            parameters={"folder": str(workspace.root), **plan.parameters},
            tags=[workspace_tag(workspace)],
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        for plan in plans(workspace)
    ]


def main(folder: str) -> None:
    workspace = Workspace(folder)
    wanted = deployments(workspace)
    for deployment in wanted:
        deployment.apply()
    end_leftover_runs(workspace, {deployment.name for deployment in wanted})
    # Pausing at shutdown would delete the future runs, and with them a day-ahead bid.
    prefect.serve(
        *wanted,
        pause_on_shutdown=False,
        print_starting_message=False,
        limit=_CONCURRENT_RUNS,
        query_seconds=_POLL_S,
    )


if __name__ == "__main__":
    try:
        main(sys.argv[1])
    except VbflexError as error:
        sys.exit(f"vbflex: {error}")
