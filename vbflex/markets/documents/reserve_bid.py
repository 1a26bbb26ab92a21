"""The ReserveBid document of IEC 62325-451-7, version 7.4.

A time series has no version of its own. A bid is revised by sending its mRID again in a new document, so the
mRID is the bid's key and every document is its own first revision. The id, with the revision, travels as
complementary information, which system operators echo in their answers.
"""

from collections.abc import Sequence
from datetime import UTC, datetime

from lxml import etree

from vbflex.errors import InputError
from vbflex.markets.documents.offers import Offer, Party
from vbflex.markets.terms import Direction, Product

_NAMESPACE = "urn:iec62325.351:tc57wg16:451-7:reservebiddocument:7:4"
_SPAIN, _REE = "10YES-REE------0", "10XES-REE------E"
_EIC, _NATIONAL_SPANISH = "A01", "NES"  # coding schemes
_PROVIDER, _SYSTEM_OPERATOR = "A46", "A04"
_PROCESSES = {"afrr": "A51", "mfrr": "A47", "rr": "A46"}
_DIRECTIONS = {Direction.UP: "A01", Direction.DOWN: "A02"}
_RESERVE_BID, _OFFER = "A37", "B74"
_YES, _NO = "A01", "A02"
_AVAILABLE, _CONDITIONALLY_AVAILABLE, _NOT_IF_ACTIVATED = "A06", "A65", "A55"
_STANDARD, _SCHEDULED_ONLY, _ALSO_DIRECT = "A01", "A05", "A07"
_COMPLEMENTARY_INFORMATION = "A95"
_ID_LENGTH, _PARTY_LENGTH = 60, 16


def to_reserve_bid(offers: Sequence[Offer], document_id: str, created_at: datetime, party: Party) -> bytes:
    if len({(offer.market, offer.product) for offer in offers}) != 1:
        raise ValueError("a ReserveBid document holds the bids of exactly one market and product")
    if not party.provider_eic:
        raise InputError("The cim format names its sender. Set provider_eic under [outbox] in vbflex.toml.")
    provider = _identifier(party.provider_eic, "outbox.provider_eic", _PARTY_LENGTH)
    root = etree.Element(f"{{{_NAMESPACE}}}ReserveBid_MarketDocument", nsmap={None: _NAMESPACE})  # type: ignore[dict-item]
    _add(root, "mRID", _identifier(document_id, "The document's id"))
    _add(root, "revisionNumber", "1")
    _add(root, "type", _RESERVE_BID)
    _add(root, "process.processType", _PROCESSES[offers[0].market])
    _add_participant(root, "sender", provider, _PROVIDER)
    _add_participant(root, "receiver", _REE, _SYSTEM_OPERATOR)
    _add(root, "createdDateTime", f"{created_at.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}")
    _add_interval(root, "reserveBid_Period.timeInterval", offers)
    _add(root, "domain.mRID", _SPAIN, _EIC)
    _add_participant(root, "subject", provider, _PROVIDER)
    for offer in offers:
        _add_bid(_add(root, "Bid_TimeSeries"), offer, party.resource_id)
    return b'<?xml version="1.0" encoding="UTF-8"?>\n' + etree.tostring(
        root, encoding="UTF-8", xml_declaration=False, pretty_print=True
    )


def _add_bid(series: etree._Element, offer: Offer, resource_id: str | None) -> None:
    energy = offer.product is Product.ENERGY
    links = () if offer.cancelled else offer.links  # a linked bid that is gone must not void the cancellation
    _add(series, "mRID", _identifier(offer.key, "A bid's key"))
    _add(series, "businessType", _OFFER)
    _add(series, "acquiring_Domain.mRID", _SPAIN, _EIC)
    _add(series, "connecting_Domain.mRID", _SPAIN, _EIC)
    _add(series, "quantity_Measurement_Unit.name", "MAW")
    _add(series, "currency_Unit.name", "EUR")
    if not energy:
        _add(series, "price_Measurement_Unit.name", "MAW")
    _add(series, "divisible", _YES if offer.divisible else _NO)
    _add(_add(series, "status"), "value", _CONDITIONALLY_AVAILABLE if links else _AVAILABLE)
    if resource_id:
        resource = _identifier(resource_id, "outbox.resource_id")
        _add(series, "registeredResource.mRID", resource, _NATIONAL_SPANISH)
    _add(series, "flowDirection.direction", _DIRECTIONS[offer.direction])
    if energy:
        _add(series, "energyPrice_Measurement_Unit.name", "MWH")
    _add(series, "standard_MarketProduct.marketProductType", _product_type(offer))

    period = _add(series, "Period")
    _add_interval(period, "timeInterval", [offer])
    _add(period, "resolution", "PT15M")
    point = _add(period, "Point")
    _add(point, "position", "1")
    _add(point, "quantity.quantity", f"{offer.quantity_mw:f}")
    if offer.divisible:
        _add(point, "minimum_Quantity.quantity", "0")  # optional in the schema, yet refused when absent
    _add(point, "energy_Price.amount" if energy else "price.amount", f"{offer.price_eur:f}")

    reason = _add(series, "Reason")
    _add(reason, "code", _COMPLEMENTARY_INFORMATION)
    _add(reason, "text", offer.id)
    for key in links:
        link = _add(series, "Linked_BidTimeSeries")
        _add(link, "mRID", _identifier(key, "A linked bid's key"))
        _add(_add(link, "status"), "value", _NOT_IF_ACTIVATED)


def _product_type(offer: Offer) -> str:
    if offer.direct:
        return _ALSO_DIRECT
    return _SCHEDULED_ONLY if offer.market == "mfrr" else _STANDARD  # the code list keeps A05 for mFRR


def _identifier(text: str, what: str, length: int = _ID_LENGTH) -> str:
    if len(text) > length or not text.isprintable():
        raise InputError(f"{what} is {text!r}, but the cim format takes up to {length} printable characters.")
    return text


def _add(parent: etree._Element, name: str, text: str | None = None, scheme: str = "") -> etree._Element:
    element = etree.SubElement(parent, f"{{{_NAMESPACE}}}{name}", {"codingScheme": scheme} if scheme else {})
    element.text = text
    return element


def _add_participant(root: etree._Element, part: str, eic: str, role: str) -> None:
    _add(root, f"{part}_MarketParticipant.mRID", eic, _EIC)
    _add(root, f"{part}_MarketParticipant.marketRole.type", role)


def _add_interval(parent: etree._Element, name: str, offers: Sequence[Offer]) -> None:
    """The schema takes neither seconds nor `+00:00` here."""
    interval = _add(parent, name)
    _add(interval, "start", f"{min(offer.start.astimezone(UTC) for offer in offers):%Y-%m-%dT%H:%MZ}")
    _add(interval, "end", f"{max(offer.end for offer in offers):%Y-%m-%dT%H:%MZ}")
