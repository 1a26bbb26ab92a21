"""Alerts. One cause gives one alert, which stays open until the cause has gone."""

import logging
from collections.abc import Sequence
from datetime import datetime

from sqlmodel import Session, col, select

from vbflex.pipeline.workspace import Workspace
from vbflex.store.tables import Alert
from vbflex.times import local_text

logger = logging.getLogger("vbflex.alerts")

_WEBHOOK_TIMEOUT_S = 5


def raise_alert(session: Session, kind: str, message: str, now: datetime, subject: str = "") -> None:
    if alert := _open_alert(session, kind, subject):
        alert.last_seen_at, alert.message = max(now, alert.last_seen_at), message
        return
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


def open_alerts(session: Session) -> Sequence[Alert]:
    return session.exec(select(Alert).where(col(Alert.cleared_at).is_(None)).order_by(col(Alert.id))).all()


def notify(workspace: Workspace, now: datetime) -> list[Alert]:
    """Log new alerts, and post them. If the webhook is down they wait for the next call. Returns the new ones."""
    url, reachable = workspace.settings.services.webhook_url, True
    with workspace.exclusive("alerting", wait_s=60):
        with workspace.database.reading() as session:
            waiting = session.exec(
                select(Alert).where(col(Alert.notified_at).is_(None)).order_by(col(Alert.id))
            ).all()
        for alert in waiting:
            if alert.logged_at is None:
                logger.warning("ALERT %s: %s", alert.kind, alert.message)
                with (workspace.folder("logs") / "alerts.log").open("a", encoding="utf-8") as log:
                    log.write(
                        f"{local_text(alert.raised_at)} {alert.kind}: {' '.join(alert.message.split())}\n"
                    )
            reachable = reachable and (not url or _post(url, alert))
            with workspace.database.writing() as session:
                stored = session.get_one(Alert, alert.id)
                stored.logged_at, stored.notified_at = stored.logged_at or now, now if reachable else None
        return [alert for alert in waiting if alert.logged_at is None]


def report_outside_database(workspace: Workspace, message: str, now: datetime) -> None:
    """For trouble that may be the database's own: straight to the log and the webhook."""
    logger.error("ALERT unwatched: %s", message)
    if url := workspace.settings.services.webhook_url:
        _post(
            url, Alert(cause="unwatched:", kind="unwatched", message=message, raised_at=now, last_seen_at=now)
        )


def _post(url: str, alert: Alert) -> bool:
    import requests

    body = {
        "id": alert.id,
        "kind": alert.kind,
        "text": f"vbflex: {alert.message}",
        "raised_at": alert.raised_at.isoformat(),
    }
    try:
        requests.post(url, json=body, timeout=_WEBHOOK_TIMEOUT_S).raise_for_status()
    except requests.RequestException as error:
        # The error's own text would show the address, which is often the webhook's only secret.
        logger.warning(
            "The webhook did not take an alert (%s). It will be tried again.", type(error).__name__
        )
        return False
    return True


def _open_alert(session: Session, kind: str, subject: str) -> Alert | None:
    return session.exec(
        select(Alert).where(Alert.cause == f"{kind}:{subject}", col(Alert.cleared_at).is_(None))
    ).first()
