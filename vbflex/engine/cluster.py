"""Runs work on a Dask cluster, with the same results as one machine gives."""

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from vbflex.engine.devices import Indices
from vbflex.engine.simulator import Experiment, Simulator, Targets

_POLL_S = 2.0


class Copies:
    """One large object on every worker, sent once.

    Each copy is an object of its own to Dask, whose memory manager would delete the replicas of a shared one.
    """

    def __init__(self, client: Any, shared: object) -> None:
        self._client, self.workers = client, sorted(client.nthreads())
        self._copies = {
            worker: client.scatter([shared], workers=[worker], hash=False, timeout=_POLL_S)[0]
            for worker in self.workers
        }

    def map(self, work: Callable[..., Any], calls: Sequence[tuple[int, tuple[Any, ...]]]) -> Iterator[Any]:
        """`work(copy, *arguments)` for each (worker number, arguments), in order.

        The others take over from a worker that dies. Raises ConnectionError when none is left.
        """
        sent = [self._submit(work, *call) for call in calls]
        for call, (worker, future) in zip(calls, sent, strict=True):
            while not self._finishes(worker, future):
                worker, future = self._submit(work, *call)
            yield future.result()

    def _submit(self, work: Callable[..., Any], number: int, arguments: tuple[Any, ...]) -> tuple[str, Any]:
        living = {worker: copy for worker, copy in list(self._copies.items()) if copy.status == "finished"}
        if not living:
            raise ConnectionError("it has no workers left")
        wanted = self.workers[number % len(self.workers)]
        worker = wanted if wanted in living else list(living)[number % len(living)]
        return worker, self._client.submit(work, living[worker], *arguments, workers=[worker], pure=False)

    def _finishes(self, worker: str, future: Any) -> bool:
        """Wait for a result, or for its worker's death. Dask alone would wait for ever for a lost scheduler."""
        while True:
            try:
                future.result(timeout=_POLL_S)
                return True
            except Exception as error:
                if worker not in self._client.sync(
                    self._client.scheduler.ncores, callback_timeout=5 * _POLL_S
                ):
                    self._copies.pop(worker, None)
                    return False
                if not isinstance(error, TimeoutError):
                    raise


class _Resident:
    """An experiment on a worker, which keeps its checkpoints there between calls."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self._lock = experiment, threading.Lock()
        self._simulator: Simulator | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Resident, (self._experiment,)

    def run(
        self, method: str, rows: Targets, total_rows: int, arguments: tuple[Any, ...], trials: Indices
    ) -> Any:
        with self._lock:
            self._simulator = self._simulator or Simulator(self._experiment)
        targets = np.empty((total_rows, rows.shape[1]), np.int64)
        targets[trials % total_rows] = rows
        return getattr(self._simulator, method)(targets, *arguments, trials)


class ClusterTrials:
    """`Trials` on a cluster. A trial always goes to the same worker, where its checkpoint is.

    Checkpoints only save time, so losing them changes nothing. If the cluster fails altogether, `on_failure`
    is told why and the work goes on here.
    """

    def __init__(self, client: Any, experiment: Experiment, on_failure: Callable[[str], None]) -> None:
        self._experiment, self._on_failure = experiment, on_failure
        self._copies = Copies(client, _Resident(experiment))
        self._local: Simulator | None = None
        self._lock = threading.Lock()

    def first_failures(self, targets: Targets, window: range, extra_kw: float, trials: Indices) -> Indices:
        failed_at = np.empty(len(trials), np.int64)
        for share, result in self._spread("first_failures", targets, (window, extra_kw), trials):
            failed_at[share] = result
        return failed_at

    def checkpoint(self, targets: Targets, minute: int, trials: Indices) -> None:
        self._spread("checkpoint", targets, (minute,), trials)

    def _spread(
        self, method: str, targets: Targets, arguments: tuple[Any, ...], trials: Indices
    ) -> list[tuple[Any, Any]]:
        if self._local is None:
            home = trials % len(self._copies.workers)
            shares = {int(number): home == number for number in np.unique(home)}
            calls = [
                (
                    number,
                    (method, targets[trials[share] % len(targets)], len(targets), arguments, trials[share]),
                )
                for number, share in shares.items()
            ]
            try:
                return list(zip(shares.values(), self._copies.map(_Resident.run, calls), strict=True))
            except Exception as error:  # whatever the cluster did, the gate still has to be met
                with self._lock:
                    if self._local is None:
                        self._on_failure(str(error) or type(error).__name__)
                        self._local = Simulator(self._experiment)
        return [(slice(None), getattr(self._local, method)(targets, *arguments, trials))]
