"""How pages write times, amounts and terms, in the language of the request. Templates have each as a filter."""

import math
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache

from babel import Locale
from babel.dates import format_date
from babel.numbers import get_decimal_symbol, get_group_symbol

from vbflex.console.language import _, current_language, current_locale, ngettext
from vbflex.markets.terms import Direction, Product, Status
from vbflex.store.tables import Bid
from vbflex.tables.numbers import beyond_doubt
from vbflex.times import MADRID, PERIOD

_MARKETS = {"afrr": "aFRR", "mfrr": "mFRR", "rr": "RR"}


@lru_cache(maxsize=4096)
def _clock(instant: datetime) -> str:
    local = instant.astimezone(MADRID)
    repeated = local.replace(fold=1 - local.fold).utcoffset() != local.utcoffset()
    return f"{local:%H:%M%z}"[: 8 if repeated else 5]


def clock(instant: datetime) -> str:
    """The time in Madrid. The hour that comes twice in autumn also shows its offset.

    >>> clock(datetime.fromisoformat("2026-10-25T01:15Z")), clock(datetime.fromisoformat("2026-10-25T02:15Z"))
    ('02:15+01', '03:15')
    """
    return _clock(instant.astimezone(UTC))


def period(start: datetime) -> str:
    return f"{clock(start)}–{clock(start + PERIOD)}"


def short_day(when: date) -> str:
    day = when.astimezone(MADRID).date() if isinstance(when, datetime) else when
    return _date(day, "d MMM", current_locale())


def long_day(day: date) -> str:
    return _date(day, _("EEEE d MMMM y"), current_locale())


def month(day: date) -> str:
    return _date(day, _("MMMM y"), current_locale())


def moment(instant: datetime) -> str:
    return f"{short_day(instant)} {clock(instant)}"


def duration(span: timedelta) -> str:
    """
    >>> [duration(timedelta(minutes=m)) for m in (0, 59, 135, 4000)]
    ['0 min', '59 min', '2 h 15 min', '2 days']
    """
    hours, minutes = divmod(int(span.total_seconds()) // 60, 60)
    if hours >= 48:
        return ngettext("{count} day", "{count} days", hours // 24)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def number(value: float | None, decimals: int = 0) -> str:
    return "–" if value is None else _marked(f"{value:z,.{decimals}f}")


def signed(value: float, decimals: int = 0) -> str:
    return ("+" if round(value, decimals) > 0 else "") + number(value, decimals)


def exact(value: float, digits: int = 6) -> str:
    """Without trailing zeros, as for a volume."""
    return _marked(f"{value:z,.{digits}g}" if abs(value) < 10**digits else f"{value:,.0f}")


def as_typed(value: float, decimals: int | None = None) -> str:
    """For a field, which must read it back the same."""
    text = beyond_doubt(value).removesuffix(".0") if decimals is None else f"{value:.{decimals}f}"
    return text.replace(".", get_decimal_symbol(current_locale()))


def shortfall(kw: float) -> str:
    """Rounded up, so that a bid below the minimum is never 0 kW short."""
    return number(math.ceil(kw))


def percent(share: float) -> str:
    """Never rounded to all or to none, which would hide a single failure.

    >>> percent(1), percent(0.98), percent(0.99999)
    ('100%', '98%', '99.9%')
    """
    shown = min(max(share, 0.001), 0.999) if 0 < share < 1 else share
    return _("{number}%", number=exact(round(shown * 100, 1)))


def market(name: str) -> str:
    return _MARKETS.get(name, name)


def product(market_name: str, value: Product) -> str:
    name = market(market_name)
    return (
        _("{market} capacity", market=name)
        if value == Product.CAPACITY
        else _("{market} energy", market=name)
    )


def way(value: Direction) -> str:
    return _("up") if value == Direction.UP else _("down")


def direction(value: Direction) -> str:
    return _("up (consume less)") if value == Direction.UP else _("down (consume more)")


def kind(name: str) -> str:
    return {"fridge": _("Fridges"), "water_heater": _("Water heaters"), "heat_pump": _("Heat pumps")}[name]


def cash_kind(name: str) -> str:
    return {
        "capacity": _("Capacity"),
        "energy": _("Energy"),
        "trade": _("Recovery trades"),
        "imbalance": _("Imbalance"),
        "penalty": _("Penalties"),
    }[name]


def status(value: Status) -> str:
    return _statuses(current_language())[value]


def price_unit(bid: Bid) -> str:
    return "€/MW" if bid.product is Product.CAPACITY else "€/MWh"


def terms(bid: Bid) -> str:
    text = _(
        "{volume} MW at {price} {unit}",
        volume=exact(bid.volume_mw),
        price=number(bid.price, 2),
        unit=price_unit(bid),
    )
    return text if bid.divisible else _("{terms}, indivisible", terms=text)


def title(bid: Bid) -> str:
    return f"{product(bid.market, bid.product)}, {direction(bid.direction)}, {period(bid.start)}"


def input_name(name: str) -> str:
    if name.startswith("observations at "):
        return _("Observations at {site}", site=name.removeprefix("observations at "))
    return {"fleet snapshot": _("Fleet snapshot"), "day-ahead prices": _("Day-ahead prices")}[name]


def _marked(text: str) -> str:
    return text.translate(_marks(current_language()))


@lru_cache
def _marks(_language: str) -> dict[int, str]:
    locale = current_locale()
    return str.maketrans({",": get_group_symbol(locale), ".": get_decimal_symbol(locale), "-": "−"})


@lru_cache(maxsize=1024)
def _date(day: date, pattern: str, locale: Locale) -> str:
    return format_date(day, pattern, locale)


@lru_cache
def _statuses(_language: str) -> dict[Status, str]:
    return {
        Status.BELOW_MINIMUM: _("Below minimum"),
        Status.PROPOSED: _("Proposed"),
        Status.APPROVED: _("Approved"),
        Status.REJECTED: _("Rejected"),
        Status.SUBMITTED: _("Submitted"),
        Status.EXPIRED: _("Expired"),
        Status.SUPERSEDED: _("Superseded"),
        Status.WITHDRAWN: _("Withdrawn"),
        Status.REFUSED: _("Refused"),
        Status.AWARDED: _("Awarded"),
        Status.NOT_AWARDED: _("Not awarded"),
    }
