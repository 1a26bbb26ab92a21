"""Synthetic offers and answers."""

from datetime import timedelta

from tests.builders import START
from vbflex.markets.documents import Offer
from vbflex.markets.terms import Direction, Product, bid_key
from vbflex.tables import Upload


def offer(market="mfrr", product=Product.ENERGY, start=START, direction=Direction.UP, revision=1, **fields):
    key = bid_key(market, product, start, direction)
    amounts = {"volume_mw": 3.0, "price": 110.0, "baseline_kw": 9000.0, "gate": start - timedelta(minutes=25)}
    return Offer(f"{key}-r{revision}", key, revision, market, product, start, direction, **amounts | fields)


def table(*lines):
    return Upload("results.csv", "\n".join(lines).encode())


def document(kind, body):
    namespace = f"urn:iec62325.351:tc57wg16:451-7:{kind.lower()}document:9:9"
    root = f"{kind}_MarketDocument"
    return Upload("answer.xml", f'<{root} xmlns="{namespace}">\n{body}\n</{root}>'.encode())


def series(bid, quantities=(2,), start="16:00", end="16:15", resolution="PT15M", head="", point=""):
    """`quantities` are in order of position; None leaves a position out."""
    points = "".join(
        f"<Point><position>{position}</position><quantity>{quantity}</quantity>{point}</Point>"
        for position, quantity in enumerate(quantities, 1)
        if quantity is not None
    )
    interval = f"<timeInterval><start>2026-07-19T{start}Z</start><end>2026-07-19T{end}Z</end></timeInterval>"
    period = f"<Period>{interval}<resolution>{resolution}</resolution>{points}</Period>"
    return f"<TimeSeries><mRID>{bid}</mRID>{head}{period}</TimeSeries>\n"


def acknowledgement(document_id, code="A02", text="Gate closed", rejected=()):
    """`rejected` holds pairs of a bid and a reason."""
    named = "".join(
        f"<Rejected_TimeSeries><mRID>{bid}</mRID><Reason><code>999</code><text>{why}</text></Reason>"
        "</Rejected_TimeSeries>"
        for bid, why in rejected
    )
    received = f"<received_MarketDocument.mRID>{document_id}</received_MarketDocument.mRID>"
    return document(
        "Acknowledgement", f"{received}{named}<Reason><code>{code}</code><text>{text}</text></Reason>"
    )
