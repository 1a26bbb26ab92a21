"""The threads that the kernel runs on. It releases the GIL, so they use all cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Generic, TypeVar

from vbflex.errors import InputError

Bench = TypeVar("Bench")
Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_A_THREAD = 400_000  # device-steps


def thread_count() -> int:
    """The cores that this process may use, unless `NUMBA_NUM_THREADS` asks for another number."""
    asked = os.environ.get("NUMBA_NUM_THREADS")
    if asked is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not asked.isdigit() or int(asked) < 1:
        raise InputError(f"NUMBA_NUM_THREADS is {asked!r}. Set it to a positive whole number, or unset it.")
    return int(asked)


def side_by_side(search: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Run searches at once, so that one's serial bisection overlaps another's trials."""
    return list(in_order(search, items))


def in_order(search: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`, on every core. It takes only a few items ahead of its results."""
    threads = thread_count()
    if threads == 1:
        yield from map(search, items)
        return
    running: deque[Future[Result]] = deque()
    for item in items:
        running.append(pool("searches", threads).submit(search, item))
        if len(running) > 2 * threads:
            yield running.popleft().result()
    yield from (future.result() for future in running)


def pool(name: str, threads: int) -> ThreadPoolExecutor:
    return _pool(name, threads, os.getpid())


@cache
def _pool(name: str, threads: int, _process: int) -> ThreadPoolExecutor:
    """Keyed by process too, because a forked child inherits a pool but not its threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix=f"vbflex-{name}")


class Crew(Generic[Bench]):
    """Shares plays out between threads, each of which works on a bench of arrays that no other has."""

    def __init__(self, new_bench: Callable[[], Bench]) -> None:
        self._new_bench, self._idle = new_bench, deque[Bench]()

    def share(self, run: Callable[[Bench, slice], None], plays: int, steps: int, threads: int) -> None:
        """Each play takes so many device-`steps`."""
        count = max(1, min(threads, plays, plays * steps // _WORTH_A_THREAD))
        shares = [slice(k * plays // count, (k + 1) * plays // count) for k in range(count)]
        others = [pool("trials", threads).submit(self._run, run, share) for share in shares[1:]]
        self._run(run, shares[0])
        for other in others:
            other.result()

    def _run(self, run: Callable[[Bench, slice], None], share: slice) -> None:
        try:
            bench = self._idle.pop()
        except IndexError:
            bench = self._new_bench()
        run(bench, share)
        self._idle.append(bench)
