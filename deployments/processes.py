"""Child processes that do not outlive their parent."""

import ctypes
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import IO

import psutil

from vbflex.deployments.log import relay_errors, relay_output
from vbflex.errors import VbflexError

_GRACE_S = 15
_LAST_WORDS_S = 2
_LOG_BYTES = 10_000_000


class Child:
    """`python -m module arguments`, in a process group of its own, so that only its parent hears Ctrl-C.

    What it writes goes to `log`, or else to its parent's output, in the format of that.
    """

    def __init__(
        self, name: str, arguments: Sequence[str], environment: Mapping[str, str], log: Path | None = None
    ) -> None:
        self.name, self.log = name, log
        self._command, self._environment = [sys.executable, "-P", "-m", *arguments], environment
        self._process: subprocess.Popen[bytes] | None = None
        self._relays: list[threading.Thread] = []

    @property
    def running(self) -> bool:
        return (process := self._process) is not None and process.poll() is None

    def start(self) -> None:
        self.stop()
        if self.log and self.log.exists() and self.log.stat().st_size > _LOG_BYTES:
            self.log.replace(self.log.with_suffix(".old"))
        with self.log.open("ab") if self.log else nullcontext(subprocess.PIPE) as output:
            self._process = subprocess.Popen(
                self._command,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                preexec_fn=_parent_death_signal(),
            )
        self._relays = [
            _relaying(relay, self.name, pipe)
            for relay, pipe in ((relay_output, self._process.stdout), (relay_errors, self._process.stderr))
            if pipe
        ]

    def stop(self) -> None:
        """Ask it to stop, then end whatever is left of its group."""
        if (process := self._process) is None:
            return
        with suppress(psutil.NoSuchProcess):
            descendants = psutil.Process(process.pid).children(recursive=True) if self.running else []
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_GRACE_S)
            for descendant in descendants:
                with suppress(psutil.NoSuchProcess):
                    descendant.kill()
        if hasattr(os, "killpg"):
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.wait()
        self._process = None
        for relay in self._relays:
            relay.join(_LAST_WORDS_S)


def _relaying(relay: Callable[[str, IO[bytes]], None], name: str, pipe: IO[bytes]) -> threading.Thread:
    def until_closed() -> None:
        with pipe:
            relay(name, pipe)

    thread = threading.Thread(target=until_closed, daemon=True)
    thread.start()
    return thread


def _parent_death_signal() -> Callable[[], object] | None:
    """On Linux the kernel stops a child whose parent was killed outright, which frees its port."""
    if sys.platform != "linux":
        return None
    prctl, pr_set_pdeathsig = ctypes.CDLL(None).prctl, 1
    return lambda: prctl(pr_set_pdeathsig, int(signal.SIGTERM))


def claim_port(host: str, port: int, setting: str = "") -> int:
    """Check that a port is free. Port 0 picks one."""
    try:
        with socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        ) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
        raise VbflexError(
            f"Cannot listen on {host} port {port}: {cause}. Stop what is using it, or change {setting}."
        ) from None
