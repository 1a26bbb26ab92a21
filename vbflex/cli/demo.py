"""`vbflex demo` and `vbflex init`: the two ways to get a workspace."""

import shlex
import shutil
import sys
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vbflex.cli.options import parse_day, workspace_folder
from vbflex.cli.output import note, progress
from vbflex.times import MADRID

if TYPE_CHECKING:
    from vbflex.studies.demo import Demo


# The console is opened before the first gate that the demo did not bid for.
_LAST_HOUR, _INTO_A_PERIOD = timedelta(hours=1), timedelta(minutes=3)


def init(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Make a workspace for a real fleet, with a commented configuration."""
    from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace

    workspace = Workspace.create(folder)
    workspace.database  # noqa: B018 - opening it creates it
    print(
        f"Made a workspace in {workspace.root}.\nIt uses the rule set es-2026, "
        "today's market: RR has ended, and backing\n"
        "bids and first mFRR bids are due the evening before. The demo uses es-2023, the paper's.\n"
        "It also nominates a programme, in outbox files whose names start with `programme-`.\n"
        f"Next: set your sites and prices in {folder / SETTINGS_FILE}, then, in that folder,\n"
        "  vbflex fleet import FILE\n  vbflex serve"
    )


def demo(
    day: Annotated[str, typer.Option(metavar="DATE", help="The day of delivery.")] = "2026-07-19",
    hours: Annotated[int, typer.Option(min=1, max=25, help="Hours of intraday bids and deliveries.")] = 2,
    weather: Annotated[
        str, typer.Option(metavar="FILE|pvgis", help="A weather file, or pvgis to fetch Madrid's year.")
    ] = "synthetic",
    fleet: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A fleet file. Default: a synthetic fleet.")
    ] = None,
    workspace: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: VBFLEX_WORKSPACE, else ./vbflex-demo.")
    ] = None,
) -> None:
    """Play a trading day through the real flows, with a simulated fleet and market."""
    from concurrent.futures import ThreadPoolExecutor

    from vbflex.deployments.server import prefect_api
    from vbflex.files import write_atomically
    from vbflex.studies.demo import REPORT_FILE, prepare_demo

    root, delivery_day = workspace_folder(workspace, Path("vbflex-demo")), parse_day(day, "--day")
    with progress("Preparing the fleet"):
        prepared = prepare_demo(root, delivery_day, hours, weather, fleet)
    if prepared.set_aside:
        note(f"The earlier demo's records are now in {prepared.set_aside}.")
    note("Starting a Prefect server on loopback, and compiling the kernel if this is the first time...")
    with ThreadPoolExecutor(1) as meanwhile, ExitStack() as server:
        warm = meanwhile.submit(_warm_up)
        with progress("Starting"):
            server.enter_context(prefect_api(prepared.workspace))
            warm.result()
        _play(prepared)
        with progress("Stopping Prefect"):
            server.close()
    from vbflex.reports.day import day_report

    summary, page = day_report(prepared.workspace, delivery_day, prepared.first, prepared.end)
    write_atomically(root / REPORT_FILE, page)
    print("\n".join(summary))
    print(f"Report: {(root / REPORT_FILE).resolve()}")
    command = f"{shlex.quote(_program())} %s --workspace {shlex.quote(str(root))}"
    during = (max(prepared.first, prepared.end - _LAST_HOUR) + _INTO_A_PERIOD).astimezone(MADRID)
    print(
        f"Open the console:  {command.replace('%s', 'console', 1)} --now {during.isoformat(timespec='minutes')}"
    )
    print(f"Or keep it running, with the Prefect UI too:  {command.replace('%s', 'serve', 1)}")


def _program() -> str:
    """How to call vbflex again, which is not on PATH after `make demo`."""
    return "vbflex" if shutil.which("vbflex") or not sys.argv[0].endswith("vbflex") else sys.argv[0]


def _warm_up() -> None:
    """While Prefect starts on another core."""
    import scipy.optimize  # noqa: F401 - for the planner

    import vbflex.reports.day  # noqa: F401 - matplotlib lists the fonts on first use
    from vbflex.engine.lockstep import compile_held_kernel
    from vbflex.engine.simulator import compile_trace_kernel

    compile_held_kernel()
    compile_trace_kernel()


def _play(prepared: "Demo") -> None:
    from vbflex.flows.bidding import bid_day_ahead, bid_intraday, submit_bids
    from vbflex.flows.delivery import follow_delivery
    from vbflex.times import local_text

    folder = str(prepared.workspace.root)
    with progress("Trading day") as advance:
        for done, step in enumerate(prepared.steps):
            advance(done, len(prepared.steps))
            if step.deadline is None:
                deliveries = follow_delivery(folder, step.at)
                news = [f"{d.bid_id} {'was' if d.delivered else 'was NOT'} delivered" for d in deliveries]
            elif step.kind == "submit":
                news = [f"sent {len(sent)} to the outbox" for sent in [submit_bids(folder, step.at)] if sent]
            elif step.deadline.daily:
                note(f"{local_text(step.at)}  planning every period of the next day...")
                news = [f"{run.market} {run.product} bids made" for run in bid_day_ahead(folder, now=step.at)]
            else:
                bid_intraday(folder, step.deadline.market, step.at)
                news = []
            for line in news:
                note(f"{local_text(step.at)}  {line}")
