"""`/metrics`, for Prometheus. These names are public. A figure that is not known has no sample."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import get_args

from fastapi import APIRouter, Response
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.registry import Collector
from sqlmodel import Session, select

from vbflex.console.state import Visiting
from vbflex.pipeline.operations.dispatching import DispatcherStatus, Mode, dispatcher_status
from vbflex.pipeline.operations.health import input_ages
from vbflex.pipeline.operations.heartbeat import service_state
from vbflex.pipeline.operations.run_times import run_times
from vbflex.pipeline.workspace.alerts import open_alerts
from vbflex.pipeline.workspace.clock import real_time
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import Delivery

router = APIRouter()

_DELIVERY_WINDOW = timedelta(hours=24)
_W_PER_KW, _J_PER_KWH = 1e3, 3.6e6


@router.get("/metrics")
def metrics(visit: Visiting) -> Response:
    return Response(generate_latest(_Scrape(visit.workspace, visit.now)), media_type=CONTENT_TYPE_PLAIN_0_0_4)


@dataclass(frozen=True)
class _Scrape(Collector):
    workspace: Workspace
    now: datetime

    def collect(self) -> list[Metric]:
        with self.workspace.database.reading() as session:
            return [
                *_service(session, self.workspace),
                *_inputs(session, self.workspace, self.now),
                *_runs(session),
                *_alerts(session),
                *_deliveries(session, self.now),
                *_dispatcher(dispatcher_status(session, self.workspace, real_time())),
            ]


def _service(session: Session, workspace: Workspace) -> Iterator[Metric]:
    state = service_state(session, workspace)
    yield _gauge("serve_up", "Whether `vbflex serve` is running.", state.running)
    yield _gauge(
        "serve_heartbeat_age_seconds", "Since its last heartbeat.", _age_s(state.seen_at, real_time())
    )
    yield _gauge(
        "serve_children_down", "Its children that do not work.", len(state.down) if state.running else None
    )


def _inputs(session: Session, workspace: Workspace, now: datetime) -> Iterator[Metric]:
    inputs = input_ages(session, workspace, now)
    ages_s = {entry.name: _age_s(entry.newest, now) for entry in inputs}
    yield _gauges("input_age_seconds", "The age of an input's newest value.", "input", ages_s)
    stale = {entry.name: entry.stale for entry in inputs}
    yield _gauges("input_stale", "Whether an input is too old, or is needed and missing.", "input", stale)


def _runs(session: Session) -> Iterator[Metric]:
    flows = run_times(session).items()
    durations_s = {flow: last.duration_s for flow, last in flows}
    yield _gauges("run_last_duration_seconds", "How long a flow's last run took.", "flow", durations_s)
    succeeded = {flow: last.succeeded for flow, last in flows}
    yield _gauges("run_last_succeeded", "Whether a flow's last run completed.", "flow", succeeded)
    ends_s = {flow: last.ended_at.timestamp() for flow, last in flows}
    yield _gauges("run_last_end_timestamp_seconds", "When a flow's last run ended.", "flow", ends_s)
    successes_s = {flow: last.succeeded_at.timestamp() for flow, last in flows if last.succeeded_at}
    yield _gauges("run_last_success_timestamp_seconds", "When a flow last completed.", "flow", successes_s)


def _alerts(session: Session) -> Iterator[Metric]:
    kinds = Counter(alert.kind for alert in open_alerts(session))
    yield _gauge("alerts_open", "Open alerts, acknowledged or not.", kinds.total())
    yield _gauges("alerts_open_by_kind", "Open alerts of each kind that has any.", "kind", kinds)


def _deliveries(session: Session, now: datetime) -> Iterator[Metric]:
    recent = session.exec(
        select(Delivery).where(Delivery.start >= now - _DELIVERY_WINDOW, Delivery.start <= now)
    ).all()
    outcomes = {
        name: sum(delivery.delivered is delivered for delivery in recent)
        for name, delivered in (("delivered", True), ("failed", False), ("unknown", None))
    }
    yield _gauges("deliveries", "Bids called in the last 24 hours, once judged.", "outcome", outcomes)
    called_kwh = sum(delivery.requested_kwh for delivery in recent)
    yield _gauge("delivery_called_joules", "The energy that they called for.", called_kwh * _J_PER_KWH)
    given_kwh = sum(delivery.energy_kwh or 0 for delivery in recent)
    yield _gauge("delivery_delivered_joules", "The energy of those without a gap.", given_kwh * _J_PER_KWH)
    gap_min = sum(delivery.gap_min for delivery in recent)
    yield _gauge("delivery_gap_seconds", "Their called time without meter readings.", 60 * gap_min)


def _dispatcher(status: DispatcherStatus) -> Iterator[Metric]:
    if status.mode == "off":
        return
    modes = {mode: mode == status.mode for mode in get_args(Mode) if mode != "off"}
    yield _gauges("dispatcher_mode", "1 for the mode that the dispatcher is in.", "mode", modes)
    age_s = _age_s(status.reported_at, real_time())
    yield _gauge("dispatcher_heartbeat_age_seconds", "Since it last reported.", age_s)
    if not status.devices:
        return
    devices = {"registered": status.devices} | status.model_dump(
        include={"heard", "under_lease", "overridden"}
    )
    for name, count in devices.items():
        yield _gauge(f"dispatcher_devices_{name}", f"Devices that are {name.replace('_', ' ')}.", count)
    for name, power_kw in (("consumption", status.consumption_kw), ("target", status.target_kw)):
        power_w = None if power_kw is None else power_kw * _W_PER_KW
        yield _gauge(f"dispatcher_{name}_watts", f"The fleet's {name}.", power_w)
    yield _gauge("dispatcher_message_loss_ratio", "The share of messages that is lost.", status.message_loss)
    yield _gauge("dispatcher_message_delay_seconds", "How long the others take.", status.message_delay_s)


def _gauge(name: str, meaning: str, value: float | None) -> Metric:
    return GaugeMetricFamily(f"vbflex_{name}", meaning, value)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float | None]) -> Metric:
    family = GaugeMetricFamily(f"vbflex_{name}", meaning, labels=[label])
    for key, value in sorted(values.items()):
        if value is not None:
            family.add_metric([key], value)
    return family


def _age_s(instant: datetime | None, now: datetime) -> float | None:
    """Prices are known ahead, which counts as no age."""
    return None if instant is None else max(0.0, (now - instant).total_seconds())
