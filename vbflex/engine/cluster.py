"""Runs work on a Dask cluster, with the same results as one machine gives."""

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from vbflex.engine.devices import Flags, Indices
from vbflex.engine.simulator import Experiment, Extra, Simulator, Targets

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


class _Rows(NamedTuple):
    """The rows of some targets that one worker's plays need."""

    rows: Targets
    total: int

    def restored(self, plays: Indices) -> Targets:
        targets = np.empty((self.total, self.rows.shape[1]), np.int64)
        targets[plays % self.total] = self.rows
        return targets


class _Resident:
    """An experiment on a worker, which keeps its checkpoints there between calls."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self._lock = experiment, threading.Lock()
        self._simulator: Simulator | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Resident, (self._experiment,)

    def run(self, method: str, arguments: tuple[Any, ...], plays: Indices) -> Any:
        with self._lock:
            self._simulator = self._simulator or Simulator(self._experiment)
        whole = [given.restored(plays) if isinstance(given, _Rows) else given for given in arguments]
        return getattr(self._simulator, method)(*whole, plays)


class ClusterTrials:
    """`Trials` on a cluster. A play always goes to the same worker, where its checkpoint is.

    Checkpoints only save time, so losing them changes nothing. If the cluster fails altogether, `on_failure`
    is told why and the work goes on here.
    """

    def __init__(self, client: Any, experiment: Experiment, on_failure: Callable[[str], None]) -> None:
        self._experiment, self._on_failure = experiment, on_failure
        self._copies = Copies(client, _Resident(experiment))
        self._local: Simulator | None = None
        self._lock = threading.Lock()

    def failures(self, targets: Targets, extra: Extra, plays: Indices) -> Flags:
        failed = np.empty((len(plays), targets.shape[1] - extra.window.start), bool)
        for share, result in self._spread("failures", (targets, extra), plays):
            failed[share] = result
        return failed

    def checkpoint(self, targets: Targets, minute: int, plays: Indices) -> None:
        self._spread("checkpoint", (targets, minute), plays)

    def branch(self) -> None:
        """The checkpoints are on the workers, and stay there."""

    def neediness(self, plays: Indices) -> Indices:
        need = np.empty(len(plays), np.int64)
        for share, result in self._spread("neediness", (), plays):
            need[share] = result
        return need

    def _spread(self, method: str, arguments: tuple[Any, ...], plays: Indices) -> list[tuple[Any, Any]]:
        def sent(own: Indices) -> tuple[Any, ...]:
            return tuple(
                _Rows(given[own % len(given)], len(given)) if isinstance(given, np.ndarray) else given
                for given in arguments
            )

        if self._local is None:
            home = plays % len(self._copies.workers)
            shares = {int(number): home == number for number in np.unique(home)}
            calls = [(number, (method, sent(plays[share]), plays[share])) for number, share in shares.items()]
            try:
                return list(zip(shares.values(), self._copies.map(_Resident.run, calls), strict=True))
            except Exception as error:  # whatever the cluster did, the gate still has to be met
                with self._lock:
                    if self._local is None:
                        self._on_failure(str(error) or type(error).__name__)
                        self._local = Simulator(self._experiment)
        return [(slice(None), getattr(self._local, method)(*arguments, plays))]
