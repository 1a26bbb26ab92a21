"""Bids, deliveries, money and the programme, as commands and the API report them. These field names are public."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from sqlmodel import Session

from vbflex.store.bids import activations_of, audit_trail
from vbflex.store.tables import Alert, Bid, BiddingRun, Delivery, LedgerEntry, Nomination
from vbflex.times import local_text

_BID_FIELDS = (
    "id", "key", "market", "product", "revision", "start", "direction", "guaranteed_kw", "volume_mw",
    "shortfall_kw", "baseline_kw", "price", "divisible", "direct", "links", "status", "reason", "gate",
    "first_due", "created_at", "submitted_at", "awarded_mw", "awarded_price", "version",
)  # fmt: skip
_LEDGER_FIELDS = ("id", "start", "bid_id", "kind", "energy_mwh", "cash_eur")


def bid_record(bid: Bid) -> dict[str, Any]:
    return {name: getattr(bid, name) for name in _BID_FIELDS}


def bid_details(session: Session, bid: Bid) -> dict[str, Any]:
    """A bid with what it was computed from, and its history."""
    run, trail = session.get_one(BiddingRun, bid.run_id), audit_trail(session, bid.key)
    called = {"start", "end", "volume_mw", "price_eur_mwh", "received_at", "synthetic"}
    shown = ("lead_min", "outdoor_c", "outdoor_range_c", "limited_by")
    return (
        bid_record(bid)
        | {"break_even_price": bid.break_even_price, "why": why_this_size(bid)}
        | {name: bid.explanation.get(name) for name in shown}
        | {"calls": bid.explanation.get("calls", "cautious")}
        | {"weather_source": run.weather_source, "notes": run.notes, "assumptions": run.assumptions}
        | {"snapshot_id": run.snapshot_id, "flow_run_id": run.flow_run_id}
        | {"activations": [one.model_dump(include=called) for one in activations_of(session, [bid])[bid.id]]}
        | {
            "audit": [
                row.model_dump(include={"bid_id", "at", "actor", "old_status", "new_status", "reason"})
                for row in trail
            ]
        }
    )


def alert_record(alert: Alert) -> dict[str, Any]:
    return alert.model_dump(exclude={"cause", "logged_at", "notified_at"})


def delivery_record(delivery: Delivery, bid: Bid) -> dict[str, Any]:
    fields = {name: getattr(delivery, name) for name in Delivery.model_fields}
    return fields | {"market": bid.market, "direction": bid.direction}


def ledger_record(entry: LedgerEntry) -> dict[str, Any]:
    corrections = [change | {"at": datetime.fromisoformat(change["at"])} for change in entry.corrections]
    return {name: getattr(entry, name) for name in _LEDGER_FIELDS} | {
        "provisional": entry.provisional is not False,
        "synthetic": entry.synthetic,
        "corrections": corrections,
        "basis": entry.basis,
        "simulated_cash_eur": entry.simulated_cash_eur,
    }


def programme_record(revisions: Sequence[Nomination], now: datetime) -> dict[str, Any]:
    latest = revisions[-1]
    return latest.model_dump(
        include={"start", "programme_kw", "forecast_kw", "revision", "gate", "created_at"}
    ) | {
        "first_kw": revisions[0].programme_kw,
        "fixed": now >= latest.gate,
        "nominated": latest.dispatch_id is not None,
    }


def why_this_size(bid: Bid) -> str:
    """What set the guaranteed power, in a sentence or two."""
    facts = bid.explanation
    if "backs" in facts:
        return f"It repeats the capacity that {facts['backs']} sold."
    cap_kw, share, binding = facts.get("cap_kw"), facts.get("share", 1), facts.get("binding_at")
    if cap_kw is not None and bid.guaranteed_kw == cap_kw and not binding:
        cause = "The fleet might give more, but the day's plan, or an earlier offer, set this limit."
    elif binding and facts.get("programme"):  # those trials tell the period that failed, not the minute
        cause = (
            "With more power, the fleet would too often fail this bid, another bid or its programme."
            if bid.guaranteed_kw
            else "With any power, the fleet would too often fail this bid, another bid or its programme."
        )
    elif binding:
        at = local_text(datetime.fromisoformat(binding))
        cause = f"With more power, the fleet would run out of devices to switch at {at}."
    else:
        cause = "This is all that the fleet's devices can switch."
    return cause + (
        f" {1 - share:.0%} of the flexibility is left for the intraday runs." if share < 1 else ""
    )
