"""Connects to the configured Dask cluster through prefect-dask, or falls back to this machine."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from datetime import datetime
from typing import Any, TypeVar

from vbflex.engine.cluster import ClusterTrials, Copies
from vbflex.engine.simulator import Backend, Experiment, Simulator, Trials, on_this_machine
from vbflex.pipeline.workspace.alerts import report
from vbflex.pipeline.workspace.folder import Workspace

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_CONNECT_S = 10


@contextmanager
def cluster_client(address: str, on_failure: Callable[[str], None]) -> Iterator[Any]:
    """A client of a cluster that has workers. If there is none, `on_failure` is told why and this yields None."""
    with ExitStack() as stack:
        try:
            from prefect_dask.task_runners import DaskTaskRunner

            options = {"timeout": _CONNECT_S, "set_as_default": False}
            client = stack.enter_context(DaskTaskRunner(address=address, client_kwargs=options)).client
            if not client.nthreads():
                raise ConnectionError("it has no workers")
        except (ImportError, OSError, ValueError) as error:
            on_failure("the `dask` extra is not installed" if isinstance(error, ImportError) else str(error))
            client = None
        yield client


def trial_backend(workspace: Workspace, now: datetime) -> Backend:
    address = workspace.settings.services.dask_address
    if address is None:
        return on_this_machine

    @contextmanager
    def on_cluster(experiment: Experiment) -> Iterator[Trials]:
        causes: list[str] = []
        with cluster_client(address, causes.append) as client:
            try:
                trials: Trials = (
                    ClusterTrials(client, experiment, causes.append) if client else Simulator(experiment)
                )
            except (OSError, ValueError) as error:
                causes.append(str(error))
                trials = Simulator(experiment)
            yield trials
        problem = (
            f"The Dask cluster at {address} failed ({causes[0]}), so trials run on this machine."
            if causes
            else None
        )
        report(workspace, "service_down", problem, now, subject="dask")

    return on_cluster


def map_on_cluster(
    address: str,
    work: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
    on_failure: Callable[[str], None],
) -> Iterator[Result]:
    """`work(shared, item)` for each item, in order. `shared` goes to each worker once."""
    done = 0
    with cluster_client(address, on_failure) as client:
        try:
            if client:
                for result in Copies(client, shared).map(
                    work, [(k, (item,)) for k, item in enumerate(items)]
                ):
                    yield result
                    done += 1
        except (OSError, CancelledError) as error:
            on_failure(str(error))
    yield from (work(shared, item) for item in items[done:])
