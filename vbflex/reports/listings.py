"""Bids and deliveries as tables for people."""

from collections.abc import Iterable

from vbflex.reports.table import Table
from vbflex.store.tables import Bid, Delivery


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


def delivery_table(deliveries: Iterable[tuple[Delivery, Bid]]) -> Table:
    rows = [
        (
            bid.id,
            done.start,
            done.requested_kw,
            done.energy_kwh,
            done.max_abs_error_kw,
            done.rmse_kw,
            done.switches,
            f"{done.comfort_excursion_c:.2f}",
            done.delivered,
        )
        for done, bid in deliveries
    ]
    return Table(
        (
            "bid",
            "start",
            "requested kW",
            "kWh",
            "max error kW",
            "RMS kW",
            "switches",
            "excursion °C",
            "delivered",
        ),
        rows,
    )
