"""How the kernel is compiled.

There is no `fastmath`: with IEEE arithmetic and integer sums, every CPU gives the same bits. There is no
reference counting either, because threads that share an array would fight over its counter, so compiled
functions take their working arrays from the caller.
"""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    """Explains the wait. numba tells of no compilation when it finds the code in its cache."""

    told = False

    def on_start(self, _: object) -> None:
        if not self.told:
            self.told = True
            logging.getLogger("vbflex.kernel").info(
                "Compiling the kernel, once for this version. It can take a minute."
            )

    def on_end(self, _: object) -> None:
        pass


event.register("numba:compile", _FirstCompilation())


def compiled(function: Function) -> Function:
    """A part of the kernel, called from other compiled functions only."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A part that is copied into its callers. A call passes each array in seven words, which a short loop cannot
    repay."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def entry_point(function: Function) -> Function:
    """A part of the kernel that Python calls. Its machine code is cached on disk."""
    # numba notices a change only in the function's own file, so the other files go into the cache's name.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:8]
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere to write a cache, as for a service account without a home
        return cast(Function, numba.njit(**_OPTIONS)(function))
