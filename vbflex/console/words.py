"""How pages write times, amounts and terms."""

import math
import re
from datetime import date, datetime, timedelta

from markupsafe import Markup

from vbflex.markets.terms import Product, Status
from vbflex.store.tables import Bid
from vbflex.times import MADRID, PERIOD

_MARKETS = {"afrr": "aFRR", "mfrr": "mFRR", "rr": "RR"}
_KINDS = {"fridge": "Fridges", "water_heater": "Water heaters", "heat_pump": "Heat pumps"}


def clock(instant: datetime) -> str:
    """The time in Madrid. The hour that comes twice in autumn also shows its offset.

    >>> clock(datetime.fromisoformat("2026-10-25T01:15Z")), clock(datetime.fromisoformat("2026-10-25T02:15Z"))
    ('02:15+01', '03:15')
    """
    local = instant.astimezone(MADRID)
    repeated = local.replace(fold=1 - local.fold).utcoffset() != local.utcoffset()
    return f"{local:%H:%M%z}"[: 8 if repeated else 5]


def period(start: datetime) -> str:
    return f"{clock(start)}–{clock(start + PERIOD)}"


def short_day(when: date) -> str:
    day = when.astimezone(MADRID) if isinstance(when, datetime) else when
    return f"{day.day} {day:%b}"


def long_day(day: date) -> str:
    return f"{day:%A} {day.day} {day:%B %Y}"


def moment(instant: datetime) -> str:
    return f"{short_day(instant)} {clock(instant)}"


def duration(span: timedelta) -> str:
    """
    >>> [duration(timedelta(minutes=m)) for m in (0, 59, 135, 4000)]
    ['0 min', '59 min', '2 h 15 min', '2 days']
    """
    hours, minutes = divmod(int(span.total_seconds()) // 60, 60)
    if hours >= 48:
        return f"{hours // 24:,} days"
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def number(value: float | None, decimals: int = 0) -> str:
    return "–" if value is None else f"{value:z,.{decimals}f}".replace("-", "−")


def shortfall(kw: float) -> str:
    """Rounded up, so that a bid below the minimum is never 0 kW short."""
    return number(math.ceil(kw))


def percent(share: float) -> str:
    """Never rounded to all or to none, which would hide a single failure.

    >>> percent(1), percent(0.98), percent(0.99999)
    ('100%', '98%', '99.9%')
    """
    shown = min(max(share, 0.001), 0.999) if 0 < share < 1 else share
    return f"{round(shown * 100, 1):g}%"


def with_code(message: str) -> Markup:
    """Messages are written for a terminal too, where backticks mark a command."""
    parts = re.split(r"`([^`]+)`", message)
    return Markup().join(Markup("<code>%s</code>") % p if n % 2 else p for n, p in enumerate(parts))


def market(name: str) -> str:
    return _MARKETS.get(name, name)


def kind(name: str) -> str:
    return _KINDS[name]


def status(value: Status) -> str:
    return value.replace("_", " ").capitalize()


def price_unit(bid: Bid) -> str:
    return "€/MW" if bid.product is Product.CAPACITY else "€/MWh"


def title(bid: Bid) -> str:
    return f"{market(bid.market)} {bid.product}, {bid.direction.label}, {period(bid.start)}"
