"""Day-ahead (A44) and imbalance (A85) prices in the XML of ENTSO-E's Transparency Platform."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import timedelta
from itertools import islice, pairwise

from vbflex.markets.documents.markup import Element, ElementError, parse_xml
from vbflex.markets.prices.countries import SPAIN_EIC
from vbflex.markets.prices.sources.published import Published, Quoted, common_sheet
from vbflex.markets.prices.spain import not_spain
from vbflex.tables import TableError, Upload
from vbflex.tables.problems import refusal, shown
from vbflex.tables.sources import check_size
from vbflex.times import MINUTE

_MAX_BYTES = 100_000_000
_MAX_PRICES = 1_000_000  # one point can stand for any number of them
_AREAS = ("in_Domain.mRID", "area_Domain.mRID", "controlArea_Domain.mRID")
_DAY_AHEAD_PRICES, _IMBALANCE_PRICES = "A44", "A85"
_DAILY_CONTRACT = "A01"
_UNTIL_THE_NEXT_POINT = "A03"  # the curve type that leaves out a price which repeats the one before
_IMBALANCES = {"A04": "imbalance_up", "A05": "imbalance_down"}  # excess and insufficient balance
_LENGTHS_MIN = (15, 30, 60)


def read_entsoe_xml(upload: Upload) -> Published:
    check_size(upload.name, len(upload.content), _MAX_BYTES, "the file")
    try:
        quotes = list(islice(_quotes(upload.name, parse_xml(upload)), _MAX_PRICES + 1))
    except ElementError as error:
        raise TableError(upload.name, [error.problem]) from None
    if len(quotes) > _MAX_PRICES:
        raise refusal(upload.name, f"the table has more than the limit of {_MAX_PRICES:,} rows. Split it.")
    return Published("ENTSO-E", common_sheet(upload.name, quotes, None))


def _quotes(name: str, root: Element) -> Iterator[Quoted]:
    if root.name.startswith("Acknowledgement"):
        said = " ".join(reason.text_of("text") for reason in root.all("Reason"))
        raise refusal(name, f"this is a service's error reply, not data: {shown(said, 200)}.")
    if root.text_of("type") not in (_DAY_AHEAD_PRICES, _IMBALANCE_PRICES):
        raise refusal(name, "this ENTSO-E file holds neither day-ahead nor imbalance prices.")
    areas = [(one, one.text_of(*_AREAS) or root.required(*_AREAS).text) for one in root.all("TimeSeries")]
    spanish = [one for one, area in areas if area == SPAIN_EIC]
    if areas and not spanish:
        raise not_spain(name, areas[0][1])
    daily = [one for one in spanish if one.text_of("contract_MarketAgreement.type") in ("", _DAILY_CONTRACT)]
    if spanish and not daily:
        raise refusal(name, "this ENTSO-E file holds neither day-ahead nor imbalance prices.")
    for series in daily:
        for element, expected in (
            (series.optional("currency_Unit.name"), "EUR"),
            (series.optional("price_Measure_Unit.name", "price_Measurement_Unit.name"), "MWH"),
        ):
            if element and element.text.upper() != expected:
                raise element.unlike(expected)
        for period in series.all("Period"):
            yield from _of_period(period, series, root.text_of("type") == _IMBALANCE_PRICES)


def _of_period(period: Element, series: Element, imbalance: bool) -> Iterator[Quoted]:
    start, end = (period.required("timeInterval").required(edge).instant() for edge in ("start", "end"))
    resolution = period.required("resolution")
    step: timedelta = resolution.duration()
    if step / MINUTE not in _LENGTHS_MIN:
        raise resolution.fault(f"the resolution is {shown(resolution.text)}, not PT15M, PT30M or PT60M.")
    count, holds = (end - start) // step, series.text_of("curveType") == _UNTIL_THE_NEXT_POINT
    curves: dict[str, list[tuple[int, Element]]] = defaultdict(list)
    for point in period.all("Point"):
        position = point.required("position")
        if not (position.number().is_integer() and 1 <= position.number() <= count):
            raise position.fault(f"position is {shown(position.text)}, outside its period.")
        amount = point.required("imbalance_Price.amount" if imbalance else "price.amount")
        for name in _imbalances(point) if imbalance else ("day_ahead",):
            curves[name].append((int(position.number()) - 1, amount))
    for name, points in curves.items():
        points.sort(key=lambda found: found[0])
        for (first, amount), (following, _) in pairwise([*points, (count, period)]):
            price = repr(amount.number())
            for at in range(first, max(following if holds else 0, first + 1)):
                yield Quoted(amount.line or 0, (start + at * step).isoformat(), step // MINUTE, name, price)


def _imbalances(point: Element) -> tuple[str, ...]:
    """A price without a category is for both sides."""
    category = point.optional("imbalance_Price.category")
    if category is None:
        return tuple(_IMBALANCES.values())
    if category.text not in _IMBALANCES:
        raise category.unlike(" or ".join(_IMBALANCES))
    return (_IMBALANCES[category.text],)
