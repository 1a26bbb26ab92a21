"""A smoke test with each direct dependency at its lower bound: `make lowest`.

The libraries whose bound is below the installed version go into a temporary folder, ahead of the environment's own.
Arguments go to pytest in place of the smoke test, so that `tests` runs the whole suite there.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
from importlib.metadata import version
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[1]
# A quick use each of the commands, the charts, the console, the documents, the file formats and the web client.
SMOKE_TEST = [
    "tests/cli/test_workspace.py::test_every_command_shows_its_help",
    "tests/cli/test_workspace.py::test_bids_are_filtered_approved_and_rejected",
    "tests/cli/test_predict.py::test_the_curve_falls_from_one_to_zero_on_both_sides_of_the_baseline",
    "tests/console/test_api.py::test_files_are_taken_as_the_body_or_as_a_form_and_errors_come_by_line",
    "tests/console/test_metrics.py::test_a_new_workspace_is_down_and_has_no_made_up_ages",
    "tests/console/test_pages.py::test_the_chart_puts_up_above_the_axis_and_down_below",
    "tests/pipeline/book/test_export.py::test_a_simulated_workspace_exports_xml_under_a_fictitious_name",
    "tests/tables/test_formats.py::test_every_form_of_a_file_gives_the_same_table",
    "tests/weather/test_clients.py::test_waits_double_and_follow_retry_after_in_full",
]
PIP = ["-m", "pip", "--disable-pip-version-check"]


def lower_bounds() -> dict[str, str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [
        line for name, lines in project["optional-dependencies"].items() if name != "dev" for line in lines
    ]
    bounds = {
        requirement.name: specifier.version
        for requirement in map(Requirement, [*project["dependencies"], *extras])
        for specifier in requirement.specifier
        if specifier.operator == ">="
    }
    return bounds | {"psycopg-binary": bounds["psycopg"]}


def main(arguments: list[str]) -> int:
    older = [
        f"{name}=={bound}"
        for name, bound in lower_bounds().items()
        if Version(version(name)) != Version(bound)
    ]
    print(*older, flush=True)
    with tempfile.TemporaryDirectory(prefix="vbflex-lowest-") as folder:
        install = [
            "install",
            "--quiet",
            "--no-deps",
            "--no-compile",
            "--only-binary=:all:",
            "--target",
            folder,
        ]
        for step in (
            [*PIP, *install, *older],
            [*PIP, "check"],  # a bound that another library forbids is no true bound
            ["-m", "pytest", "-q", *(arguments or SMOKE_TEST)],
        ):
            done = subprocess.run([sys.executable, *step], cwd=ROOT, env=os.environ | {"PYTHONPATH": folder})
            if done.returncode:
                return done.returncode
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
