"""Connects to the configured Dask cluster through prefect-dask, or falls back to this machine."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import datetime
from typing import Any, TypeVar

from vbflex.engine.cluster import ClusterTrials, Copies
from vbflex.engine.simulator import Backend, Experiment, Simulator, Trials, on_this_machine
from vbflex.pipeline.workspace.alerts import report
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.release import release

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_CONNECT_S = 10
_CHECK_S = 20


@contextmanager
def cluster_client(address: str, on_failure: Callable[[str], None]) -> Iterator[Any]:
    """A client of a cluster whose workers all run this code. Or else `on_failure` is told why, and this is None."""
    client = None
    with ExitStack() as stack:
        try:
            from prefect_dask.task_runners import DaskTaskRunner

            options = {"timeout": _CONNECT_S, "set_as_default": False}
            client = stack.enter_context(DaskTaskRunner(address=address, client_kwargs=options)).client
            _check_workers(client)
        except Exception as error:  # Dask passes on whatever a scheduler or a worker raised
            on_failure(
                "the `dask` extra is not installed"
                if client is None and isinstance(error, ImportError)
                else _cause(error)
            )
            client = None
        yield client


def _check_workers(client: Any) -> None:
    """Other code could give other bids, and raise no error."""
    releases = client.run(release, on_error="return", callback_timeout=_CHECK_S)
    if not releases:
        raise ConnectionError("it has no workers")
    for worker, found in sorted(releases.items()):
        if "ModuleNotFoundError" in repr(found):  # Dask wraps it in a plain Exception
            raise ConnectionError(f"its worker {worker} lacks vbflex {release()}")
        if isinstance(found, BaseException):
            raise ConnectionError(_cause(found))
        if found != release():
            raise ConnectionError(f"its worker {worker} has vbflex {found}, not {release()}")


def _cause(error: BaseException) -> str:
    return str(error) or type(error).__name__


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
            except Exception as error:  # whatever the cluster did, the gate still has to be met
                causes.append(_cause(error))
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
        except Exception as error:  # a fault of the work itself is raised again below
            on_failure(_cause(error))
    yield from (work(shared, item) for item in items[done:])
