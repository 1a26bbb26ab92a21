"""Runs an experiment's trials on the workers of a Dask cluster, with the same results as one machine gives."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vbflex.engine.devices import Indices
from vbflex.engine.simulator import Experiment, Simulator, Targets

_POLL_S = 2.0


class _Resident:
    """An experiment on a worker. It is sent once, and keeps its checkpoints there between calls."""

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

    Checkpoints only save time, so the others can take over from a worker that dies. If the cluster fails
    altogether, `on_failure` is told why and the work goes on here.
    """

    def __init__(self, client: Any, experiment: Experiment, on_failure: Callable[[str], None]) -> None:
        self._client, self._experiment, self._on_failure = client, experiment, on_failure
        self._workers = sorted(client.nthreads())
        self._resident = client.scatter(_Resident(experiment), broadcast=True, hash=False, timeout=_POLL_S)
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
            try:
                shares = {
                    w: share
                    for k, w in enumerate(self._workers)
                    if (share := trials % len(self._workers) == k).any()
                }
                futures = [
                    self._client.submit(
                        _Resident.run,
                        self._resident,
                        method,
                        targets[trials[share] % len(targets)],
                        len(targets),
                        arguments,
                        trials[share],
                        workers=[worker],
                        allow_other_workers=True,
                        pure=False,
                    )
                    for worker, share in shares.items()
                ]
                return list(zip(shares.values(), gather(self._client, futures), strict=True))
            except Exception as error:  # whatever the cluster did, the gate still has to be met
                with self._lock:
                    if self._local is None:
                        self._on_failure(str(error) or type(error).__name__)
                        self._local = Simulator(self._experiment)
        return [(slice(None), getattr(self._local, method)(targets, *arguments, trials))]


def gather(client: Any, futures: Sequence[Any]) -> list[Any]:
    """The results, in order. Dask itself would wait for ever for new workers, or for its scheduler."""
    results = []
    for future in futures:
        while True:
            try:
                results.append(future.result(timeout=_POLL_S))
                break
            except TimeoutError:
                if not client.sync(client.scheduler.ncores, callback_timeout=5 * _POLL_S):
                    raise ConnectionError("it has no workers left") from None
    return results
