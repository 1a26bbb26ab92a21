"""Turns a template into a page. Everything that a template prints is escaped."""

import inspect
import re
from datetime import timedelta
from urllib.parse import urlencode

from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

from vbflex.console import words
from vbflex.console.assets import asset_url, plotly_style_ids
from vbflex.console.state import FIRST_DAY, LAST_DAY, Visit
from vbflex.markets.calendar import DAY, local_day
from vbflex.pipeline.book.review import MAX_REASON_LENGTH, price_warning
from vbflex.store.bids import UNSENT
from vbflex.tables.problems import counted
from vbflex.times import local_text

_OWN_PAGE = re.compile(r"/(?![/\\])[!-~]*")


def link(path: str, **query: object) -> str:
    given = {name: value for name, value in query.items() if value not in (None, "")}
    return f"{path}?{urlencode(given)}" if given else path


_TEMPLATES = Environment(
    loader=PackageLoader("vbflex.console"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(inspect.getmembers(words, inspect.isfunction))
_TEMPLATES.filters.update(counted=counted, local_day=local_day, local_text=local_text, warning=price_warning)
_TEMPLATES.globals.update(asset_url=asset_url, plotly_style_ids=plotly_style_ids, link=link, span=timedelta)
_TEMPLATES.globals.update(DAY=DAY, FIRST_DAY=FIRST_DAY, LAST_DAY=LAST_DAY)
_TEMPLATES.globals.update(UNSENT=UNSENT, MAX_REASON_LENGTH=MAX_REASON_LENGTH)


def render(visit: Visit | None, template: str, status: int = 200, /, **values: object) -> HTMLResponse:
    """`visit` is None for a request that was refused before anything was known of it."""
    user = visit.caller if visit else None
    common: dict[str, object] = {"visit": visit, "user": user, "now": visit.now if visit else None}
    common["may_change"] = bool(user and user.may_change)
    return HTMLResponse(_TEMPLATES.get_template(template).render(common | values), status)


def go_to(address: str) -> RedirectResponse:
    """On to a page of this console. An address from a form cannot lead anywhere else."""
    return RedirectResponse(address if _OWN_PAGE.fullmatch(address) else "/", 303)
