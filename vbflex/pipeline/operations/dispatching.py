"""An operator's stop, and what the dispatcher says of itself."""

from datetime import datetime, timedelta
from typing import Literal

from pydantic import BaseModel
from sqlmodel import Session, col, select

from vbflex.errors import InputError
from vbflex.pipeline.book.review import Act
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import FleetStop, Heartbeat
from vbflex.times import local_text

Mode = Literal["off", "not_running", "starting", "cut_off", "standby", "dry_run", "stopped", "commanding"]

_NOT_RUNNING_AFTER = timedelta(seconds=60)
_MANY_SILENT, _MUCH_LOSS = 0.2, 0.2
_ACTIVE, _STANDBY = "dispatcher", "standby dispatcher"


class DispatcherStatus(BaseModel):
    """These field names are public."""

    mode: Mode
    problem: str | None = None
    reported_at: datetime | None = None
    devices: int = 0
    heard: int = 0
    under_lease: int = 0
    overridden: int = 0
    consumption_kw: float | None = None
    target_kw: float | None = None
    called: bool = False
    message_loss: float | None = None
    message_delay_s: float | None = None
    received: int = 0
    sent: int = 0
    dropped: dict[str, int] = {}
    stopped_at: datetime | None = None
    stopped_by: str | None = None
    stop_reason: str | None = None

    def words(self) -> str:
        return {
            "off": "No broker is set, so no device is read or commanded.",
            "not_running": "The dispatcher is not running, so no device is read or commanded. Start `vbflex serve`.",
            "starting": "The dispatcher is starting. It listens for up to three minutes before it stores or commands.",
            "cut_off": f"The dispatcher commands nothing. {self.problem}",
            "standby": "Another dispatcher commands the devices of this broker, so this one stands by.",
            "dry_run": "Dry run: the devices are read, and nothing is sent until dispatch.dry_run = false.",
            "stopped": "The fleet is stopped: its devices are read, and left to their thermostats.",
            "commanding": "The dispatcher commands the fleet.",
        }[self.mode]

    def problems(self) -> dict[str, str]:
        """By cause."""
        found: dict[str, str] = {}
        if self.mode in ("not_running", "cut_off", "standby"):
            found[self.mode] = self.words()
        if self.stopped_at and self.mode != "off":
            found["stopped"] = (
                f"{self.stopped_by} stopped the fleet at {local_text(self.stopped_at)}, so no activation is delivered, "
                "and bids are lowered. Resume it on the Fleet page, or with `vbflex dispatch resume`."
            )
        if self.mode == "dry_run" and self.called:
            found["dry_run"] = (
                "A bid is activated, and the dispatcher is in a dry run, so it delivers nothing."
            )
        if self.mode in ("dry_run", "stopped", "commanding"):
            if self.problem:
                found["storing"] = self.problem
            if self.heard < (1 - _MANY_SILENT) * self.devices:
                found["silent"] = f"Only {self.heard:,} of the {self.devices:,} registered devices are heard."
            if (self.message_loss or 0) > _MUCH_LOSS:
                found["loss"] = (
                    f"{self.message_loss:.0%} of the messages are lost. Check the broker's ACLs and "
                    "max_queued_messages, and that each device reports every minute."
                )
        return found


def save_status(session: Session, status: DispatcherStatus, now: datetime) -> None:
    process = _STANDBY if status.mode == "standby" else _ACTIVE
    session.merge(Heartbeat(process=process, at=now, facts=status.model_dump(mode="json", exclude_none=True)))


def dispatcher_status(session: Session, workspace: Workspace, now: datetime) -> DispatcherStatus:
    beats = [beat for process in (_ACTIVE, _STANDBY) if (beat := session.get(Heartbeat, process))]
    if not workspace.settings.dispatch.broker:
        status = DispatcherStatus(mode="off")
    elif live := [beat for beat in beats if abs(now - beat.at) <= _NOT_RUNNING_AFTER]:
        status = DispatcherStatus(**live[0].facts | {"reported_at": live[0].at})
    else:
        status = DispatcherStatus(
            mode="not_running", reported_at=max((beat.at for beat in beats), default=None)
        )
    if stop := current_stop(session):
        status.stopped_at, status.stopped_by, status.stop_reason = (
            stop.stopped_at,
            stop.stopped_by,
            stop.reason,
        )
    if status.mode in (
        "stopped",
        "commanding",
    ):  # it takes up an order within a second, and reports less often
        status.mode = "stopped" if stop else "commanding"
    return status


def current_stop(session: Session) -> FleetStop | None:
    latest = session.exec(select(FleetStop).order_by(col(FleetStop.id).desc()).limit(1)).first()
    return latest if latest and latest.resumed_at is None else None


def stop_fleet(workspace: Workspace, act: Act) -> bool:
    """Returns whether it was running."""
    with workspace.database.writing() as session:
        if current_stop(session):
            return False
        if not workspace.settings.dispatch.broker and session.get(Heartbeat, _ACTIVE) is None:
            raise InputError(
                f"No dispatcher has ever run in {workspace.root}, so there is nothing to stop there."
            )
        session.add(FleetStop(stopped_at=act.clock(), stopped_by=act.actor, reason=act.reason))
        return True


def resume_fleet(workspace: Workspace, act: Act) -> bool:
    """Returns whether it was stopped."""
    with workspace.database.writing() as session:
        if stop := current_stop(session):
            stop.resumed_at, stop.resumed_by = act.clock(), act.actor
        return stop is not None


def stopped_words(workspace: Workspace, was_running: bool) -> str:
    if not was_running:
        return "The fleet was stopped already."
    return (
        f"Stopped. Every device is back on its thermostat within {workspace.settings.dispatch.lease_s} s. Until it is "
        "resumed, no activation is delivered, and bids are lowered."
    )


def resumed_words(workspace: Workspace, was_stopped: bool) -> str:
    dry = " The dispatcher is in a dry run, and still sends nothing." * workspace.settings.dispatch.dry_run
    return ("Resumed." if was_stopped else "The fleet was not stopped.") + dry
