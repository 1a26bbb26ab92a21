"""The answers of IEC 62325-451: Activation, ReserveAllocationResult and Acknowledgement."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime

from vbflex.markets.documents.answers import Answer, Answers, Receipt, Verdict, nearest_minute, plain_reason
from vbflex.markets.documents.markup import Element, ElementError, parse_xml
from vbflex.markets.terms import Direction
from vbflex.tables import Upload
from vbflex.tables.problems import refusal, shown

_DIRECTIONS = {"A01": Direction.UP, "A02": Direction.DOWN}
_UNITS_PER_MW = {"MAW": 1, "KWT": 1000}
_QUANTITY_UNITS = (
    *("measurement_Unit.name", "quantity_Measurement_Unit.name"),
    *("measure_Unit.name", "quantity_Measure_Unit.name"),  # as older versions spell them
)
_ORDERED, _ACTIVATED = "A10", "A07"
_DEACTIVATION = "A36"
_ACCEPTED, _REJECTED = "A01", "A02"
_VARIABLE_BLOCKS = "A03"
_MEANINGS = {
    "A02": "Message fully rejected",
    "A09": "Time series not matching",
    "A20": "Time series fully rejected",
    "A57": "Deadline limit exceeded or gate not open",
    "B09": "Bid not accepted",
}


def read_answer_xml(upload: Upload) -> Answers:
    root, found = parse_xml(upload), Answers(upload.name)
    if root.name not in _READERS:
        message = (
            f"this is a {shown(root.name)}, not an Activation, ReserveAllocationResult or "
            "Acknowledgement document."
        )
        raise refusal(upload.name, message, root.line)
    with _noting_faults(found):
        _READERS[root.name](root, found)
    return found


def _read_activation(root: Element, found: Answers) -> None:
    if root.text_of("type") == _DEACTIVATION:
        raise root.required("type").fault("this is a deactivation, which vbflex cannot record.")
    for series in root.all("TimeSeries"):
        with _noting_faults(found):
            status = series.optional("marketObjectStatus.status")
            if status and status.text not in (_ORDERED, _ACTIVATED):
                raise status.unlike(f"{_ORDERED} (ordered) or {_ACTIVATED} (activated)")
            _read_series(series, series.required("mRID").text, Verdict.ACTIVATED, found)


def _read_allocation(root: Element, found: Answers) -> None:
    for series in root.all("TimeSeries") + root.all("Allocation_TimeSeries"):
        with _noting_faults(found):
            bid = series.required(
                "bid_Original_MarketDocument.bid_BidTimeSeries.mRID",
                "bid_Original_MarketDocument.bid_TimeSeries.mRID",
                "mRID",
            )
            _read_series(series, bid.text, Verdict.AWARDED, found)


def _read_acknowledgement(root: Element, found: Answers) -> None:
    rejected = root.all("Rejected_TimeSeries")
    for series in rejected:
        with _noting_faults(found):
            reason = _reasons(series, *series.all("InError_Period")) or _reasons(root)
            found.rows.append(
                Answer(series.required("mRID").text, Verdict.REFUSED, series.line, reason=reason)
            )
    codes = {reason.text_of("code") for reason in root.all("Reason")}
    if not rejected and len(codes & {_ACCEPTED, _REJECTED}) != 1:
        raise root.fault(
            f"the acknowledgement names no bid, and does not say whether the document was accepted "
            f"({_ACCEPTED}) or rejected ({_REJECTED}). Its reasons: {shown(_reasons(root), 200)}."
        )
    if _REJECTED in codes or root.optional("received_MarketDocument.mRID"):
        document = root.required("received_MarketDocument.mRID")
        found.receipt = Receipt(document.text, document.line, _reasons(root) if _REJECTED in codes else None)


_READERS: dict[str, Callable[[Element, Answers], None]] = {
    "Activation_MarketDocument": _read_activation,
    "ReserveAllocationResult_MarketDocument": _read_allocation,
    "Acknowledgement_MarketDocument": _read_acknowledgement,
}


def _read_series(series: Element, bid: str, verdict: Verdict, found: Answers) -> None:
    """One answer for each point."""
    flow, unit = series.optional("flowDirection.direction"), series.optional(*_QUANTITY_UNITS)
    if flow and flow.text not in _DIRECTIONS:
        raise flow.unlike("A01 (up) or A02 (down)")
    if unit and unit.text not in _UNITS_PER_MW:
        raise unit.unlike("MAW (megawatts) or KWT (kilowatts)")
    if (currency := series.optional("currency_Unit.name")) and currency.text != "EUR":
        raise currency.unlike("EUR")
    periods = series.all("Period")
    if not periods:
        raise series.fault(f"{series.name} has no Period.")
    for period in periods:
        for point, start, end in _blocks(period, series.text_of("curveType") == _VARIABLE_BLOCKS):
            quantity = point.required("quantity", "quantity.quantity")
            if (volume := quantity.number()) < 0:
                raise quantity.unlike("a size without a sign")
            price, energy_price = point.optional("price.amount"), point.optional("energy_Price.amount")
            found.rows.append(
                Answer(
                    bid,
                    Verdict.NOT_AWARDED if verdict is Verdict.AWARDED and not volume else verdict,
                    point.line,
                    volume_mw=volume / (_UNITS_PER_MW[unit.text] if unit else 1),
                    price=price.number() if price else None,
                    energy_price=energy_price.number() if energy_price else None,
                    start=nearest_minute(start),
                    end=nearest_minute(end),
                    direction=_DIRECTIONS[flow.text] if flow else None,
                )
            )


def _blocks(period: Element, variable: bool) -> Iterator[tuple[Element, datetime, datetime]]:
    """Each point with its start and end. A variable block lasts until the next."""
    interval = period.required("timeInterval")
    start, end = interval.required("start").instant(), interval.required("end").instant()
    if end <= start:
        raise interval.fault("the interval's end is not later than its start.")
    step = period.required("resolution").duration()
    points: dict[datetime, Element] = {}
    for point in period.all("Point"):
        position = point.required("position")
        steps = position.number() - 1
        if not (steps.is_integer() and 0 <= steps < (end - start) / step) or start + steps * step in points:
            raise position.unlike("a free place within the period")
        points[start + steps * step] = point
    if not points:
        raise period.fault("Period has no Point.")
    starts = sorted(points)
    for first, following in zip(starts, [*starts[1:], end], strict=True):
        yield points[first], first, following if variable else min(first + step, end)


def _reasons(*elements: Element) -> str:
    """The system operator's own words, or else what its code means, with the code."""
    said = []
    for reason in (reason for element in elements for reason in element.all("Reason")):
        code = reason.text_of("code")
        words = reason.text_of("text") or _MEANINGS.get(code, "Reason code")
        said.append(f"{words} ({code})" if code else words)
    return plain_reason("; ".join(said))


@contextmanager
def _noting_faults(found: Answers) -> Iterator[None]:
    try:
        yield
    except ElementError as error:
        found.problems.append(error.problem)
