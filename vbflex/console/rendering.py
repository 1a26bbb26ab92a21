"""Turns a template into a page. Everything that a template prints is escaped."""

import re
from datetime import timedelta
from urllib.parse import urlencode

from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

from vbflex.console import markup, words
from vbflex.console.assets import asset_url, plotly_style_ids
from vbflex.console.banner import banner_of
from vbflex.console.fate import is_automatic
from vbflex.console.language import current_language
from vbflex.console.script_words import script_words
from vbflex.console.state import FIRST_DAY, LAST_DAY, Visit
from vbflex.markets.calendar import DAY, local_day
from vbflex.markets.terms import Status
from vbflex.pipeline.book.margins import loses_money
from vbflex.pipeline.book.review import MAX_REASON_LENGTH
from vbflex.store.bids import UNSENT
from vbflex.times import local_text

_PANELS = ("explanation.html", "flexibility.html", "bid_buttons.html")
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
_TEMPLATES.filters.update(
    (name, function)
    for name, function in vars(words).items()
    if getattr(function, "__module__", "") == words.__name__
)
_TEMPLATES.filters.update(local_day=local_day, local_text=local_text, loses_money=loses_money)
_TEMPLATES.filters.update(
    stored=markup.stored,
    linked=markup.linked,
    with_code=markup.with_code,
    without_folders=markup.without_folders,
)
_TEMPLATES.globals.update(_=markup.phrase, ngettext=markup.counted_phrase, language=current_language)
_TEMPLATES.globals.update(is_automatic=is_automatic)
_TEMPLATES.globals.update(asset_url=asset_url, plotly_style_ids=plotly_style_ids, link=link, span=timedelta)
_TEMPLATES.globals.update(DAY=DAY, FIRST_DAY=FIRST_DAY, LAST_DAY=LAST_DAY)
_TEMPLATES.globals.update(script_words=script_words, PRICED=(*UNSENT, Status.SUBMITTED, Status.AWARDED))
_TEMPLATES.globals.update(UNSENT=UNSENT, MAX_REASON_LENGTH=MAX_REASON_LENGTH)


def render(visit: Visit | None, template: str, status: int = 200, /, **values: object) -> HTMLResponse:
    """`visit` is None for a request that was refused before anything was known of it."""
    user = visit.caller if visit else None
    common: dict[str, object] = {"visit": visit, "user": user, "now": visit.now if visit else None}
    common["may_change"] = bool(user and user.may_change)
    if visit and user and template not in _PANELS:
        common["banner"] = banner_of(visit)
    return HTMLResponse(_TEMPLATES.get_template(template).render(common | values), status)


def go_to(address: str) -> RedirectResponse:
    return RedirectResponse(own_page(address), 303)


def own_page(address: str) -> str:
    """An address from a form cannot lead anywhere but to this console."""
    return address if _OWN_PAGE.fullmatch(address) else "/"
