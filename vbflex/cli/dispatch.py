"""`vbflex dispatch` and `vbflex fleet emulate`: real devices over MQTT, and synthetic ones to try it on."""

import signal
import time
from contextlib import suppress
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from vbflex.cli.options import WorkspaceOption, open_workspace, operator_name
from vbflex.cli.output import JsonFlag, note, print_json, print_table, progress
from vbflex.times import local_text

if TYPE_CHECKING:
    from vbflex.pipeline.operations.dispatching import DispatcherStatus

app = typer.Typer(help="Read and command real devices over MQTT.", no_args_is_help=True)


class DialectName(StrEnum):
    SHELLY = "shelly"
    TASMOTA = "tasmota"
    GATEWAY = "gateway"


@app.command()
def run(workspace: WorkspaceOption = None) -> None:
    """Run the dispatcher alone, until Ctrl-C or SIGTERM. `vbflex serve` runs it for you."""
    from vbflex.deployments.log import log_to_standard_error
    from vbflex.dispatch.dispatcher import run_dispatcher

    opened = open_workspace(workspace)
    log_to_standard_error()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        run_dispatcher(opened)


@app.command()
def status(workspace: WorkspaceOption = None, json: JsonFlag = False) -> None:
    """Show what the dispatcher is doing. Exits with 1 if something is wrong."""
    from vbflex.pipeline.operations.dispatching import dispatcher_status
    from vbflex.pipeline.workspace.clock import real_time

    opened = open_workspace(workspace)
    with opened.database.reading() as session:
        found = dispatcher_status(session, opened, real_time())
    if json:
        print_json(found.model_dump() | {"problems": list(found.problems().values())})
    else:
        print("\n".join(dict.fromkeys([found.words(), *_figures(found), *found.problems().values()])))
    raise typer.Exit(1 if found.problems() else 0)


def _figures(status: "DispatcherStatus") -> list[str]:
    if not (status.devices and status.reported_at):
        return []
    lines = [
        f"Devices at {local_text(status.reported_at)}: {status.heard:,} of {status.devices:,} heard, "
        f"{status.under_lease:,} under a lease, {status.overridden:,} overridden."
    ]
    if status.consumption_kw is not None:
        target = "" if status.target_kw is None else f", for a target of {status.target_kw:,.0f} kW"
        lines.append(f"Consumption: {status.consumption_kw:,.0f} kW{target}.")
    dropped = ", ".join(f"{count:,} {why}" for why, count in status.dropped.items() if count) or "none"
    lines.append(f"Messages: {status.received:,} received and {status.sent:,} sent. Dropped: {dropped}.")
    if status.message_loss is not None:
        lines.append(
            f"{status.message_loss:.1%} are lost, and the others take {status.message_delay_s:.0f} s."
        )
    return lines


@app.command()
def stop(
    reason: Annotated[str, typer.Option(help="Why, for the record.")] = "", workspace: WorkspaceOption = None
) -> None:
    """Give every device back to its thermostat, a few at a time, and command none until `resume`."""
    from vbflex.pipeline.book.review import Act
    from vbflex.pipeline.operations.dispatching import stop_fleet, stopped_words
    from vbflex.pipeline.workspace.clock import real_time

    opened = open_workspace(workspace)
    print(stopped_words(opened, stop_fleet(opened, Act(operator_name(), real_time, reason))))


@app.command()
def resume(workspace: WorkspaceOption = None) -> None:
    """End a stop."""
    from vbflex.pipeline.book.review import Act
    from vbflex.pipeline.operations.dispatching import resume_fleet, resumed_words
    from vbflex.pipeline.workspace.clock import real_time

    opened = open_workspace(workspace)
    print(resumed_words(opened, resume_fleet(opened, Act(operator_name(), real_time))))


@app.command()
def check(
    device: Annotated[str, typer.Argument(metavar="DEVICE_ID")],
    cut: Annotated[
        bool,
        typer.Option(
            "--cut", help="Try its timer too, which takes its power away for 20 s. Not with a compressor."
        ),
    ] = False,
    workspace: WorkspaceOption = None,
    json: JsonFlag = False,
) -> None:
    """Check one device's settings and readings. Exits with 1 if it should not be commanded."""
    from vbflex.dispatch.broker import Broker
    from vbflex.dispatch.relay_check import RelayCheck, topics_of

    opened = open_workspace(workspace)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Broker(opened, topics_of(device), time.time) as broker:
        note(f"Listening for {device} on {broker.name}. A gateway can take a minute.")
        with progress("Checking"):
            findings = list(RelayCheck(broker, device).findings(cut))
    if json:
        print_json([finding._asdict() for finding in findings])
    else:
        verdicts = {True: "ok", False: "FAILED", None: "note"}
        print_table(
            ("check", "result", "detail"), [(f.check, verdicts[f.passed], f.detail) for f in findings]
        )
    raise typer.Exit(1 if any(finding.passed is False for finding in findings) else 0)


def emulate(
    dialect: Annotated[
        list[DialectName] | None, typer.Option(help="Repeat it for several. Default: all three, in turn.")
    ] = None,
    loss: Annotated[
        float, typer.Option(min=0, max=1, help="The share of messages that is lost, each way.")
    ] = 0.0,
    delay: Annotated[
        float, typer.Option(min=0, max=600, help="The seconds that a message takes, each way.")
    ] = 0.0,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    workspace: WorkspaceOption = None,
) -> None:
    """Play the workspace's registered, synthetic fleet on its broker, until Ctrl-C or SIGTERM."""
    from vbflex.dispatch.broker import Broker
    from vbflex.dispatch.emulator.network import TOPICS, EmulatedFleet, synthetic_fleet

    opened = open_workspace(workspace)
    fleet, dialects = synthetic_fleet(opened), [name.value for name in dialect or DialectName]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), Broker(opened, TOPICS, time.time) as broker:
        note(f"Warming up {len(fleet):,} synthetic devices...")
        with progress("Warming up"):
            emulated = EmulatedFleet(
                opened, fleet, broker, time.time(), dialects=dialects, loss=loss, delay_s=delay, seed=seed
            )
        note(f"They speak {', '.join(dialects)} on {broker.name}. Ctrl-C stops them.")
        emulated.run(note)
