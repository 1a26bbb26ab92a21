"""Copies of bids and of the ledger as files. Unlike the outbox, an export sends nothing and changes no status."""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import UTC, date, datetime

from vbflex.errors import InputError
from vbflex.markets.calendar import local_day
from vbflex.markets.documents import EXTENSIONS, Offer, Party, offer_problems, render
from vbflex.markets.documents.offers import fixed_point
from vbflex.markets.documents.rendering import require_form
from vbflex.markets.documents.spreadsheets import Row, csv_bytes, local_iso, xlsx_bytes
from vbflex.markets.terms import Direction, Status
from vbflex.pipeline.book.outbox import offer_of
from vbflex.pipeline.book.records import ledger_record
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import SENT, revisions, select_bids
from vbflex.store.tables import LedgerEntry
from vbflex.tables.problems import MAX_PROBLEMS, counted

OFFERED = (Status.PROPOSED, Status.APPROVED, *SENT)
EXPORTABLE = (*OFFERED, Status.WITHDRAWN)
DEMO_PROVIDER = "DEMO-NOT-AN-EIC"

_LEDGER_HEADER = (
    "start",
    "bid_id",
    "kind",
    "energy_mwh",
    "cash_eur",
    "provisional",
    "synthetic",
    "corrected",
    "basis",
    "simulated_cash_eur",
)


def export_bids(
    workspace: Workspace,
    form: str,
    now: datetime,
    *,
    day: date | None = None,
    market: str | None = None,
    direction: Direction | None = None,
    statuses: Collection[Status] = (),
) -> dict[str, bytes]:
    """Each file's name and content: one table, or for `cim` a document for each day, market and product.

    Of each bid it takes the newest revision with one of `statuses`. A withdrawn one is a cancellation.
    """
    require_form(form)
    party = _party(workspace, form)
    if market and market not in workspace.rules:
        raise InputError(f"There is no market {market!r}. Choose {' or '.join(workspace.rules)}.")
    if unfit := [status for status in statuses if status not in EXPORTABLE]:
        raise InputError(
            f"A bid that is {unfit[0]} is not on offer, so no bid document may carry it. "
            f"Choose among {', '.join(EXPORTABLE)}."
        )
    offers = _newest_offers(workspace, day, market, direction, statuses or OFFERED)
    scope = [str(part) for part in (day, market, direction) if part]
    if not offers:
        among = f" for {', '.join(scope)}" if scope else ""
        raise InputError(
            f"There is nothing to export: no bid{among} is {' or '.join(statuses or OFFERED)}. "
            "`vbflex bids list` shows what there is."
        )
    _check(workspace, offers)
    groups: dict[str, list[Offer]] = defaultdict(list)
    for offer in offers:
        parts = (local_day(offer.start), offer.market, offer.product, direction) if form == "cim" else scope
        groups["-".join(str(part) for part in ("bids", *parts) if part)].append(offer)
    return {
        f"{name}.{EXTENSIONS[form]}": render(
            form, group, document_id=_document_id(group, now), created_at=now, party=party
        )
        for name, group in sorted(groups.items())
    }


def export_ledger(entries: Sequence[LedgerEntry], form: str, now: datetime) -> bytes:
    """As `csv` or `xlsx`."""
    rows: list[Row] = [_LEDGER_HEADER]
    for entry in entries:
        record = ledger_record(entry)
        rows.append(
            [
                local_iso(entry.start),
                entry.bid_id or "",
                entry.kind,
                fixed_point(entry.energy_mwh, 3),
                fixed_point(entry.cash_eur, 2),
                *("yes" if record[name] else "no" for name in ("provisional", "synthetic", "corrections")),
                entry.basis or "",
                "" if entry.simulated_cash_eur is None else fixed_point(entry.simulated_cash_eur, 2),
            ]
        )
    return xlsx_bytes(rows, "ledger", "ledger", now) if form == "xlsx" else csv_bytes(rows)


def _party(workspace: Workspace, form: str) -> Party:
    outbox = workspace.settings.outbox
    stand_in = DEMO_PROVIDER if form == "cim" and workspace.settings.simulation.enabled else None
    if form == "cim" and not (outbox.provider_eic or stand_in):
        raise InputError("The cim format names its sender. Set outbox.provider_eic to your EIC code.")
    return Party(outbox.provider_eic or stand_in, outbox.resource_id)


def _newest_offers(
    workspace: Workspace,
    day: date | None,
    market: str | None,
    direction: Direction | None,
    statuses: Collection[Status],
) -> list[Offer]:
    with workspace.database.reading() as session:
        newest = {bid.key: bid for bid in session.exec(select_bids(day, market, direction, statuses))}
        # An old cancellation would strike the revision that has been sent since, as they share an mRID.
        return [
            offer_of(bid, cancelled=bid.status is Status.WITHDRAWN)
            for bid in newest.values()
            if bid.status is not Status.WITHDRAWN
            or not any(other.status in SENT for other in revisions(session, bid.key))
        ]


def _check(workspace: Workspace, offers: list[Offer]) -> None:
    broken = []
    for offer in offers:
        rules = workspace.rules.get(offer.market)
        absent = [f"The rule set {workspace.settings.rule_set} has no market {offer.market}."]
        if problems := offer_problems(offer, rules) if rules else absent:
            broken.append(f"{offer.id}: {' '.join(problems)}")
    if broken:
        more = [f"and {len(broken) - MAX_PROBLEMS:,} more."] if len(broken) > MAX_PROBLEMS else []
        headline = f"Nothing was exported, because the market's rules refuse {counted(len(broken), 'bid')}."
        raise InputError("\n".join([headline, *broken[:MAX_PROBLEMS], *more]))


def _document_id(offers: list[Offer], now: datetime) -> str:
    digest = hashlib.sha256(" ".join(f"{offer.id}:{offer.cancelled}" for offer in offers).encode())
    return f"export-{now.astimezone(UTC):%Y%m%dT%H%M%SZ}-{digest.hexdigest()[:12]}"
