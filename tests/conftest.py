import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def reference_data():
    """The folder of real files written by others, which the project may not hold."""
    folder = os.environ.get("VBFLEX_REFERENCE_DATA")
    if not folder:
        pytest.skip("VBFLEX_REFERENCE_DATA does not name the folder of reference files")
    return Path(folder).resolve()


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run a command in this process. Returns its exit status and output."""
    from vbflex.cli import main

    def run(*arguments):
        command = ["vbflex", *map(str, arguments)]
        monkeypatch.setattr(sys, "argv", command)
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        return subprocess.CompletedProcess(command, stop.value.code or 0, printed.out, printed.err)

    return run
