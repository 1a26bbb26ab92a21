"""The check: tries the bids on the newest snapshot, lowers those that would fail, and raises them again."""

from collections import defaultdict
from datetime import datetime
from functools import cache, partial

from vbflex.engine.simulator import Backend, on_this_machine
from vbflex.fleet.kinds import is_cooling_season
from vbflex.flexibility.held.sweep import MEMORY
from vbflex.markets.calendar import first_open_period
from vbflex.pipeline.bidding.check import Check
from vbflex.pipeline.bidding.free_check import FreeCheck
from vbflex.pipeline.bidding.held_check import HeldCheck, is_checked_fleet, note_checked_fleet
from vbflex.pipeline.bidding.programme import revise_programme
from vbflex.pipeline.bidding.run_inputs import fresh_snapshot
from vbflex.pipeline.book.lifecycle import RefusedChangeError
from vbflex.pipeline.book.review import AS_IT_IS, Act, Terms, changeable, to_offer_again
from vbflex.pipeline.book.sending import submit
from vbflex.pipeline.intake.sites import gather_weather
from vbflex.pipeline.workspace.alerts import report_all
from vbflex.pipeline.workspace.clock import Clock
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import load_fleet
from vbflex.store.bids import find_bid
from vbflex.store.tables import Bid
from vbflex.times import MINUTE, PERIOD, local_text

_OPERATOR_WAITS_S = 120


def recheck_standing(workspace: Workspace, clock: Clock, backend: Backend = on_this_machine) -> list[str]:
    """Returns the keys of the bids that could not be delivered. Reductions leave before any rise is tried."""
    held, weather = workspace.settings.programme.enabled, cache(partial(gather_weather, workspace, clock()))
    # Before the lock, since the programme's gate does not wait for a run.
    nominated = revise_programme(workspace, clock, weather=weather)
    with workspace.exclusive("bidding"):
        if not nominated:
            submit(workspace, clock)
        with workspace.database.reading() as session:
            if isinstance(snapshot := fresh_snapshot(session, workspace, clock()), str):
                return []
            fleet = load_fleet(session, snapshot) if held else None
        until = (
            _horizon(workspace, clock()) if fleet and is_checked_fleet(workspace, snapshot, fleet) else None
        )
        kind: type[Check] = HeldCheck if held else FreeCheck
        troubled, lost = list[str](), defaultdict(list)
        # One simulation cannot both heat and cool with a heat pump.
        for cooling in (False, True):
            check = kind(workspace, snapshot, cooling, clock, backend, weather, until)
            troubled += check.lower()
            for obligation in check.undeliverable:
                entry = check.entries[obligation.key]
                lost[obligation.start].append((entry.held() or entry.latest).id)
            if check.revised or (until and check.short()):  # a rise weighs on the bids after the horizon
                check = kind(workspace, snapshot, cooling, clock, backend, weather, until, beyond=MEMORY)
            check.raise_again()
        if fleet and not until:
            note_checked_fleet(workspace, snapshot, fleet)
    problems = {
        start.isoformat(): f"The fleet may no longer be able to deliver {', '.join(names)} at {local_text(start)}, "
        "and the gate has closed."
        for start, names in lost.items()
    }
    report_all(workspace, "undeliverable", problems, clock())
    return troubled


def offer_again(
    workspace: Workspace, name: str, version: int | None, act: Act, terms: Terms = AS_IT_IS
) -> Bid:
    """Size a withdrawn bid anew, since its power may have gone to others. Returns the new revision."""
    with workspace.exclusive("bidding", wait_s=_OPERATOR_WAITS_S):
        most = to_offer_again(workspace, name, version, terms, act.clock())
        with workspace.database.reading() as session:
            if isinstance(snapshot := fresh_snapshot(session, workspace, act.clock()), str):
                raise RefusedChangeError(snapshot)
            before = find_bid(session, most.key)
        kind: type[Check] = HeldCheck if workspace.settings.programme.enabled else FreeCheck
        cooling = is_cooling_season(most.start, workspace.settings.fleet.cooling_months)
        weather = partial(gather_weather, workspace, act.clock())
        kind(workspace, snapshot, cooling, act.clock, on_this_machine, weather).offer_again(most, act)
        with workspace.database.reading() as session:
            if (after := find_bid(session, most.key)).id == before.id:
                changeable(session, name, version, act.clock())
                raise RefusedChangeError(
                    "In these trials, even the market's minimum would put this bid or another at too much risk. "
                    "Try again after the next snapshot."
                )
    return after


def _horizon(workspace: Workspace, now: datetime) -> datetime:
    """Past the programme that is fixed, and past the bids that close before a snapshot or two more have come."""
    gate_min = max(rules.energy_gate_min or 0 for rules in workspace.rules.values())
    return max(
        first_open_period(workspace.settings.programme_rules(), now) + PERIOD,
        now + gate_min * MINUTE + 2 * PERIOD,
    )
