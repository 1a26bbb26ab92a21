"""Alerts. One cause gives one alert, which stays open until the cause has gone."""

import logging
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta

from sqlmodel import Session, col, select

from vbflex.errors import InputError
from vbflex.pauses import Pause, asked_wait_s
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import Alert
from vbflex.times import local_text

logger = logging.getLogger("vbflex.alerts")

# These tell of something that has happened, and end when they are acknowledged. The others last as their cause does.
EVENTS = (
    *("unknown_bid", "refused_bid", "unexpected_answer", "withdrawn_bid", "failed_delivery"),
    *("missed_gate", "bad_file", "fleet_change"),
)

_NAMING_BIDS = ("unbacked_capacity", "undeliverable", "invalid_bid")  # so other words are news
_WEBHOOK_TIMEOUT_S = 5
_ECHO = timedelta(minutes=20)  # a fault that returns with every quarter-hour's run is still one fault
_FORGOTTEN = timedelta(hours=26)  # a cause that lasts is seen again by then, even by a daily run


def raise_alert(session: Session, kind: str, message: str, now: datetime, subject: str = "") -> None:
    if alert := _open_alert(session, kind, subject):
        if kind in _NAMING_BIDS and message != alert.message:
            alert.acknowledged_at = alert.acknowledged_by = None
        alert.last_seen_at, alert.message = max(now, alert.last_seen_at), message
        return
    seen = (
        Alert.cause == f"{kind}:{subject}",
        Alert.message == message,
        col(Alert.acknowledged_at).is_not(None),
    )
    if kind == "failed_delivery" and session.exec(select(Alert.id).where(*seen)).first():
        return  # its period was only settled again
    session.add(Alert(cause=f"{kind}:{subject}", kind=kind, message=message, raised_at=now, last_seen_at=now))
    session.flush()


def clear_alert(session: Session, kind: str, now: datetime, subject: str = "") -> None:
    if alert := _open_alert(session, kind, subject):
        alert.cleared_at = now


def report(workspace: Workspace, kind: str, problem: str | None, now: datetime, subject: str = "") -> None:
    """Raise an alert if there is a problem, and clear it if there is none."""
    with workspace.database.writing() as session:
        if problem:
            raise_alert(session, kind, problem, now, subject)
        else:
            clear_alert(session, kind, now, subject)


def keep_alerts(session: Session, kind: str, problems: Mapping[str, str], now: datetime) -> None:
    """Raise an alert for each subject in `problems`, and clear the others of this kind."""
    for alert in open_alerts(session):
        if alert.kind == kind and alert.cause.partition(":")[2] not in problems:
            alert.cleared_at = now
    for subject, problem in problems.items():
        raise_alert(session, kind, problem, now, subject)


def report_all(workspace: Workspace, kind: str, problems: Mapping[str, str], now: datetime) -> None:
    with workspace.database.writing() as session:
        keep_alerts(session, kind, problems, now)


def open_alerts(session: Session) -> Sequence[Alert]:
    return session.exec(select(Alert).where(col(Alert.cleared_at).is_(None)).order_by(col(Alert.id))).all()


def alert_history(
    session: Session, before: int | None, limit: int, only_open: bool = False
) -> Sequence[Alert]:
    """The newest first, of those whose id is below `before`."""
    query = select(Alert).order_by(col(Alert.id).desc()).limit(limit)
    query = query.where(col(Alert.cleared_at).is_(None)) if only_open else query
    return session.exec(query if before is None else query.where(col(Alert.id) < before)).all()


def acknowledge(workspace: Workspace, ids: Collection[int], actor: str, now: datetime) -> list[Alert]:
    """All of them, or none. The first to acknowledge an alert stays on record."""
    with workspace.database.writing() as session:
        alerts = []
        for number in ids:
            if (alert := session.get(Alert, number) if 0 < number < 2**31 else None) is None:
                raise InputError(f"There is no alert {number}. `vbflex alerts list` shows the ids.")
            if alert.acknowledged_at is None:
                alert.acknowledged_at, alert.acknowledged_by = now, actor
            if alert.kind in EVENTS:
                alert.cleared_at = alert.cleared_at or now
            alerts.append(alert)
        return alerts


def notify(workspace: Workspace, now: datetime) -> list[Alert]:
    """Log new alerts, and post them. If the webhook is down they wait for the next call. Returns the new ones."""
    url, reachable = workspace.settings.services.webhook_url, True
    with workspace.exclusive("alerting", wait_s=60):
        waiting = _to_announce(workspace, now)
        for alert in waiting:
            if alert.logged_at is None:
                logger.warning("ALERT %s: %s", alert.kind, alert.message)
                with (workspace.folder("logs") / "alerts.log").open("a", encoding="utf-8") as log:
                    log.write(
                        f"{local_text(alert.raised_at)} {alert.kind}: {' '.join(alert.message.split())}\n"
                    )
            reachable = reachable and (not url or _post(workspace, url, alert))
            if reachable or alert.logged_at is None:
                with workspace.database.writing() as session:
                    stored = session.get_one(Alert, alert.id)
                    stored.logged_at, stored.notified_at = stored.logged_at or now, now if reachable else None
        return [alert for alert in waiting if alert.logged_at is None]


def report_outside_database(workspace: Workspace, kind: str, message: str, now: datetime) -> bool:
    """For trouble that may be the database's own: straight to the log and the webhook. False: try again."""
    logger.error("ALERT %s: %s", kind, message)
    url = workspace.settings.services.webhook_url
    alert = Alert(cause=f"{kind}:", kind=kind, message=message, raised_at=now, last_seen_at=now)
    return not url or _post(workspace, url, alert)


def _to_announce(workspace: Workspace, now: datetime) -> list[Alert]:
    """A cause that comes back soon after it cleared is announced again only if it then lasts."""
    with workspace.database.writing() as session:
        for alert in open_alerts(session):
            if now - alert.last_seen_at > _FORGOTTEN:
                alert.cleared_at = now
        waiting = []
        for alert in session.exec(select(Alert).where(col(Alert.notified_at).is_(None))).all():
            if alert.logged_at or not _is_echo(session, alert):
                waiting.append(alert)
            elif alert.cleared_at:
                alert.logged_at = alert.notified_at = now
            elif now - alert.raised_at >= _ECHO:
                waiting.append(alert)
        return sorted(waiting, key=lambda alert: alert.id or 0)


def _is_echo(session: Session, alert: Alert) -> bool:
    just_cleared = select(Alert).where(
        col(Alert.cleared_at).between(alert.raised_at - _ECHO, alert.raised_at)
    )
    return any(
        other.cause == alert.cause and (other.id or 0) < (alert.id or 0) and not other.acknowledged_at
        for other in session.exec(just_cleared).all()
    )


def _post(workspace: Workspace, url: str, alert: Alert) -> bool:
    import requests

    pause = Pause(workspace.root / "cache/webhook", url)
    if pause.read():
        return False
    body = {
        "id": alert.id,
        "kind": alert.kind,
        "text": f"vbflex: {alert.message}",
        "raised_at": alert.raised_at.isoformat(),
    }
    try:
        # A redirect would turn the POST into a GET, and lose the alert with a status of 200.
        with requests.post(
            url, json=body, timeout=_WEBHOOK_TIMEOUT_S, allow_redirects=False, stream=True
        ) as reply:
            if 200 <= reply.status_code < 300:
                return True
            cause = f"status {reply.status_code}"
            if wait_s := asked_wait_s(reply.headers):
                pause.begin(wait_s, cause)
    except (requests.RequestException, ValueError) as error:
        cause = type(error).__name__  # its text would show the address, often the webhook's only secret
    if alert.logged_at is None:
        logger.warning("The webhook did not take an alert (%s). It will be tried again.", cause)
    return False


def _open_alert(session: Session, kind: str, subject: str) -> Alert | None:
    return session.exec(
        select(Alert).where(Alert.cause == f"{kind}:{subject}", col(Alert.cleared_at).is_(None))
    ).first()
