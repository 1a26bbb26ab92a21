"""The dispatcher: it reads the devices, follows the programme and the activations, and stores what it has seen."""

import math
import time
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

from vbflex.dispatch.broker import Broker
from vbflex.dispatch.checkpoint import SET_BACK_S, checkpoint_of, load_checkpoint, restore, save_checkpoint
from vbflex.dispatch.claim import CLAIM_TOPIC, Claim
from vbflex.dispatch.dialects import SUBSCRIPTIONS
from vbflex.dispatch.orders import Orders, baseline_fleet, read_orders
from vbflex.dispatch.recorder import Recorder
from vbflex.dispatch.reporting import Reporter
from vbflex.dispatch.sightings import closed_minutes, outdoor_c, sighting
from vbflex.dispatch.snapshots import store_snapshot
from vbflex.dispatch.steering import Duty, Steering
from vbflex.errors import InputError, VbflexError
from vbflex.fleet.kinds import is_cooling_season
from vbflex.pipeline.operations.dispatching import Mode
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.store.arrays import registered_fleet
from vbflex.times import PERIOD_MIN

TOPICS = (*SUBSCRIPTIONS, CLAIM_TOPIC)

_TICK_S = 0.5
_IN_A_CALL_S = 20  # between steps, which are otherwise a minute apart
_FIRST_LISTEN_S = 190  # until every device has been heard, and a dwell that began before is over
_LONGEST_LEAD_S = 45
_ON_TIME_S = 1.5  # a step that is no later counts as on time, so that a dwell does not last a step longer


def run_dispatcher(workspace: Workspace) -> None:
    """Until it is interrupted. Its leases then run out, unless it is back in time to renew them."""
    with workspace.exclusive("dispatching", wait_s=2), Broker(workspace, TOPICS, time.time) as broker:
        dispatcher = Dispatcher(workspace, broker, time.time)
        try:
            while True:
                dispatcher.tick()
                time.sleep(_TICK_S)
        finally:
            dispatcher.recorder.wait()


class Dispatcher:
    def __init__(self, workspace: Workspace, broker: Broker, clock_s: Callable[[], float]) -> None:
        self._workspace, self._broker, self._clock_s = workspace, broker, clock_s
        self._edited_ns = self._settings_edited_ns()
        self.recorder, self._claim = Recorder(), Claim()
        self.steering: Steering | None = None
        self._built_for: tuple[object, ...] = ()
        self._stepped_for: tuple[object, ...] = ()
        self._ready_s = -math.inf
        self._snapshot_for: tuple[object, ...] = ()
        self._counted_for: tuple[object, ...] = ()
        self._share = 1.0  # of the devices that the baseline is of, those that are still registered
        self._reporter = Reporter(broker, self.recorder)

    def tick(self) -> None:
        """Whatever goes wrong, nothing is renewed, and so every device goes back to its thermostat."""
        try:
            self._tick()
        except VbflexError as error:
            self._reporter.report_failure(self._workspace, str(error), self._clock_s())

    def _tick(self) -> None:
        self._reload_settings()
        steering, orders, now_s, at_s = self._prepare()
        mode = self._mode_now(now_s, orders)
        duty: Duty = "command" if mode == "commanding" else "watch"
        if mode == "stopped" and self._claim.holds(now_s):
            duty = "release"
        if mode == "standby":
            steering.strange_until_s = now_s + _FIRST_LISTEN_S + steering.leases.lease_s
        minute = int(at_s // 60)
        called_kw = orders.called_kw(minute)
        turn = at_s // _IN_A_CALL_S if duty == "command" and called_kw is not None else None
        occasion = (minute, turn, duty, called_kw, orders.baseline_kw, orders.hold)
        steps, seen = occasion != self._stepped_for, None
        new_minute = steps and occasion[:1] != self._stepped_for[:1]
        records = mode != "standby" and now_s >= self._ready_s
        if steps:
            self._stepped_for, snapshot_for = occasion, (minute // PERIOD_MIN, orders.stopped)
            if due := records and snapshot_for != self._snapshot_for and steering.readings.heard(now_s).any():
                self._snapshot_for = snapshot_for
            steering.sense(now_s, at_s, orders, duty)
            seen = sighting(steering, now_s, orders.stopped) if due else None
            steering.decide(orders, duty)
        if duty != "watch":
            self._reporter.sent += sum(map(self._broker.publish, steering.messages(now_s, at_s, polls=steps)))

        workspace, now = self._workspace, datetime.fromtimestamp(now_s, UTC)
        if new_minute:
            steering.link.let_a_minute_pass()
            if (minutes := closed_minutes(steering, now_s)) and mode != "standby":
                self.recorder.add_minutes(workspace, minutes, now)
        if steps:
            self.recorder.do("its checkpoint", partial(save_checkpoint, workspace, checkpoint_of(steering)))
        if seen:
            self.recorder.do("a snapshot", partial(store_snapshot, workspace, seen, now))
            self.recorder.do("the weather", lambda: setattr(steering, "outdoor_c", outdoor_c(workspace, now)))
        self._reporter.report(workspace, steering, mode, now_s, called_kw is not None, news=steps)

    def _prepare(self) -> tuple[Steering, Orders, float, float]:
        """With all that has arrived taken in. Also returns the time, and when a command that is sent then will act."""
        while True:
            now_s, steering, settings = self._clock_s(), self.steering, self._workspace.settings
            self._listen(steering, now_s)
            at_s = now_s + min(steering.link.delay_s, _LONGEST_LEAD_S) if steering else now_s
            at_s -= at_s % _IN_A_CALL_S * (at_s % _IN_A_CALL_S < _ON_TIME_S)
            if steering and steering.stepped_s - at_s > SET_BACK_S:
                self._built_for = ()
            elif steering:
                at_s = max(at_s, steering.stepped_s)
            at = datetime.fromtimestamp(at_s, UTC)
            orders = read_orders(self._workspace, at)
            cooling = is_cooling_season(at, settings.fleet.cooling_months)
            basis = (orders.registration, cooling, settings.prediction, settings.fleet, settings.sites)
            if steering and basis == self._built_for:
                steering.leases.lease_s = settings.dispatch.lease_s
                steering.leases.override_s = 60 * settings.dispatch.override_min
                if self._counted_for != (orders.first, orders.baseline_kw):
                    self._share = steering.count(orders.first, baseline_fleet(self._workspace, orders))
                    self._counted_for = orders.first, orders.baseline_kw
                return steering, orders.for_share(self._share), now_s, at_s
            self._build(at)
            self._built_for = basis

    def _build(self, at: datetime) -> None:
        with self._workspace.database.reading() as session:
            registered = registered_fleet(session)
        if registered is None:
            raise InputError("No fleet is registered. Give it the devices with `vbflex fleet register FILE`.")
        kept = checkpoint_of(self.steering) if self.steering else load_checkpoint(self._workspace)
        steering = Steering(
            registered, self._workspace.settings, outdoor_c(self._workspace, at), at.timestamp()
        )
        if not (restore(steering, kept, at.timestamp()) and steering.readings.heard(at.timestamp()).any()):
            self._ready_s = self._clock_s() + _FIRST_LISTEN_S
            steering.strange_until_s = self._ready_s + self._workspace.settings.dispatch.lease_s
        steering.readings.miss_reports()
        self.steering, self._stepped_for, self._snapshot_for, self._counted_for = steering, (), (), ()

    def _listen(self, steering: Steering | None, now_s: float) -> None:
        for arrival in self._broker.arrivals():
            if arrival.topic == CLAIM_TOPIC:
                if not arrival.retained:
                    self._claim.hear(arrival.payload, arrival.at_s)
            elif steering:
                self._reporter.received += 1
                steering.readings.take(arrival, self._reporter.dropped)
        if steering and self._broker.problem:
            steering.readings.miss_reports()
        if steering and not self._workspace.settings.dispatch.dry_run and (claim := self._claim.renew(now_s)):
            self._broker.publish(claim)

    def _mode_now(self, now_s: float, orders: Orders) -> Mode:
        if self._broker.problem:
            return "cut_off"
        if self._workspace.settings.dispatch.dry_run:
            return "dry_run" if now_s >= self._ready_s else "starting"
        if self._claim.is_outranked(now_s):
            return "standby"
        if not self._claim.holds(now_s):
            return "cut_off" if self._claim.is_unheard() else "starting"
        return "stopped" if orders.stopped else "commanding" if now_s >= self._ready_s else "starting"

    def _reload_settings(self) -> None:
        """An edit that cannot be read may have been meant to stop it, so nothing is commanded until it can."""
        if (edited_ns := self._settings_edited_ns()) != self._edited_ns:
            self._workspace, self._edited_ns = Workspace(self._workspace.root), edited_ns
        if not self._workspace.settings.dispatch.broker:
            raise InputError("dispatch.broker is no longer set.")

    def _settings_edited_ns(self) -> int:
        file = self._workspace.root / SETTINGS_FILE
        return file.stat().st_mtime_ns if file.exists() else 0
