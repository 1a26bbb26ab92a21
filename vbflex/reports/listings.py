"""Bids, deliveries and the ledger as tables for people."""

from collections.abc import Iterable, Sequence

from vbflex.reports.table import Table
from vbflex.store.tables import Bid, Delivery, LedgerEntry


def bid_table(bids: Iterable[Bid]) -> Table:
    rows = [
        (
            bid.id,
            bid.start,
            bid.direction.label,
            bid.guaranteed_kw,
            f"{bid.volume_mw:g} MW" if bid.volume_mw else f"{bid.shortfall_kw:,.1f} kW short",
            f"{bid.price:.2f}",
            bid.status,
        )
        for bid in bids
    ]
    return Table(("id", "period", "direction", "guaranteed kW", "volume", "price €", "status"), rows)


def delivery_table(deliveries: Sequence[tuple[Delivery, Bid]]) -> Table:
    beside = any(done.metered for done, _ in deliveries)
    rows = [
        (
            bid.id,
            done.start,
            done.requested_kw,
            done.energy_kwh,
            done.max_abs_error_kw,
            done.rmse_kw,
            done.switches,
            None if done.comfort_excursion_c is None else f"{done.comfort_excursion_c:.2f}",
            f"unknown: a gap of {done.gap_min} min" if done.gap_min else done.delivered,
            "metered" if done.metered else "simulated",
            *([(done.simulated or {}).get("energy_kwh")] if beside else []),
        )
        for done, bid in deliveries
    ]
    figures = ("requested kW", "kWh", "max error kW", "RMS kW", "switches", "excursion °C")
    return Table(("bid", "start", *figures, "delivered", "basis", *["simulated kWh"] * beside), rows)


def ledger_table(entries: Sequence[LedgerEntry]) -> Table:
    cash = [f"{entry.cash_eur:z,.2f}" for entry in entries]
    width = max(map(len, cash))
    rows = [
        (
            entry.start,
            entry.bid_id,
            entry.kind,
            f"{entry.energy_mwh:z7.3f}" if entry.energy_mwh else "",
            euros.rjust(width),
            ", ".join(_remarks(entry)),
        )
        for entry, euros in zip(entries, cash, strict=True)
    ]
    return Table(("period", "bid", "kind", "MWh up", "€", "remarks"), rows)


def ledger_totals(entries: Sequence[LedgerEntry]) -> str:
    def euros(some: Iterable[LedgerEntry]) -> str:
        return f"{sum(entry.cash_eur for entry in some):z,.2f} €"

    kinds = sorted({entry.kind for entry in entries})
    parts = ", ".join(f"{kind} {euros(e for e in entries if e.kind == kind)}" for kind in kinds)
    lines = [f"Net {euros(entries)}: {parts}."]
    if provisional := [entry for entry in entries if entry.provisional is not False]:
        lines.append(
            f"Of that, {euros(provisional)} is provisional: a rebound, a price or a meter reading is still to come."
        )
    if any(entry.synthetic for entry in entries):
        lines.append("Synthetic entries rest on made-up or assumed prices.")
    return "\n".join(lines)


def _remarks(entry: LedgerEntry) -> list[str]:
    remarks = ["provisional"] * (entry.provisional is not False) + ["synthetic"] * entry.synthetic
    if entry.basis in ("metered", "gap"):
        beside = (
            "" if entry.simulated_cash_eur is None else f" (simulated: {entry.simulated_cash_eur:z,.2f} €)"
        )
        remarks.append(
            ("metered" if entry.basis == "metered" else "leaves out a gap in the readings") + beside
        )
    return remarks + [
        f"was {last['cash_eur']:z,.2f} € before {last['reason']}" for last in entry.corrections[-1:]
    ]
