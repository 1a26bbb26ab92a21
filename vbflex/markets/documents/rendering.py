"""Offers as the bytes of a file. Equal input gives equal bytes, in every format."""

from collections.abc import Sequence
from datetime import datetime

from vbflex.errors import InputError
from vbflex.markets.documents.offers import Offer, Party
from vbflex.markets.documents.spreadsheets import to_csv, to_xlsx

EXTENSIONS = {"csv": "csv", "xlsx": "xlsx", "cim": "xml"}


def require_form(form: str) -> None:
    if form not in EXTENSIONS:
        raise InputError(f"There is no format {form!r}. Choose csv, xlsx or cim.")


def render(
    form: str, offers: Sequence[Offer], *, document_id: str, created_at: datetime, party: Party
) -> bytes:
    """One document. For `cim`, there is at least one offer, and all share a market and a product."""
    require_form(form)
    if form == "cim":
        from vbflex.markets.documents.reserve_bid import to_reserve_bid  # loads lxml

        return to_reserve_bid(offers, document_id, created_at, party)
    if form == "xlsx":
        return to_xlsx(offers, document_id, created_at, party)
    return to_csv(offers, document_id, party)
