"""Decides who gets in, before any route is chosen or any body is read. A new route is closed by default."""

import hmac
from dataclasses import replace
from datetime import UTC, datetime
from ipaddress import ip_address
from typing import Annotated
from urllib.parse import urlencode, urlsplit

from fastapi import Form, HTTPException, Request
from fastapi.responses import RedirectResponse, Response
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from vbflex.console.failures import answer_error, failure, is_api
from vbflex.console.language import browser_language, speaking
from vbflex.console.state import Console, Visit, Visiting
from vbflex.errors import VbflexError
from vbflex.pipeline.workspace.accounts import Language, caller_of_login, caller_of_token

_OPEN = ("/login", "/login/first")
_OWN_ACCOUNT = ("/logout", "/language")
_UPLOADS = ("/uploads/", "/api/v1/snapshots", "/api/v1/observations", "/api/v1/results", "/api/v1/meters")
_READING = ("GET", "HEAD")
_STRANGER_BYTES, _FORM_BYTES = 16_000, 1_000_000

# plotly adds an empty style element and fills it by script. This is the hash of no text at all.
_EMPTY_STYLE = "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
_HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; script-src 'self'; style-src 'self' {_EMPTY_STYLE}; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Guard:
    def __init__(self, app: ASGIApp, console: Console, host: str) -> None:
        self._app, self._console, self._local_only = app, console, is_loopback(host)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        if scope["type"] != "http":
            return
        request = Request(scope)
        try:
            self._check_source(request)
            limit = await run_in_threadpool(self._admit, request)
        except (HTTPException, VbflexError) as error:
            with speaking(_language(request)):
                refusal = await run_in_threadpool(_refuse, request, error)
            await refusal(scope, receive, send_with_headers)
        else:
            with speaking(_language(request)):
                await self._app(scope, _limited(receive, limit), send_with_headers)

    def _check_source(self, request: Request) -> None:
        host = request.headers.get("host", "")
        # Another site can point its own name at 127.0.0.1, and would then count as the same origin.
        if self._local_only and not is_loopback(_hostname(host)):
            raise HTTPException(400, "This console answers only to localhost. Open the address it printed.")
        if "\0" in request.scope["path"]:
            raise HTTPException(400, "An address cannot hold a NUL character.")
        site, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin")
        own = (
            site in ("same-origin", "none") if site else origin in (None, f"http://{host}", f"https://{host}")
        )
        if request.method not in _READING and not own:
            raise HTTPException(403, "This request came from another site, so it was refused.")

    def _admit(self, request: Request) -> int:
        """Puts the visit on the request, and returns the most bytes that its body may have."""
        path, workspace = request.scope["path"], self._console.workspace()
        request.state.visit = visit = Visit(
            self._console, workspace, is_refresh="x-refresh" in request.headers
        )
        limit = _STRANGER_BYTES
        if not (path in _OPEN or path == "/healthz" or path.startswith("/static/")):
            request.state.visit = visit = _identified(request, visit)
            if visit.caller is None:
                raise HTTPException(401, "Log in, or send a valid token as `Authorization: Bearer TOKEN`.")
            if request.method not in _READING and path not in _OWN_ACCOUNT and not visit.caller.may_change:
                raise HTTPException(403, f"{visit.caller.name} is a viewer, and can change nothing.")
            upload_bytes = workspace.settings.serve.max_upload_mb * 1_000_000
            limit = upload_bytes if path.startswith(_UPLOADS) else _FORM_BYTES
        declared = request.headers.get("content-length", "")
        if declared.isdecimal() and int(declared) > limit:
            raise _too_large(limit)
        return limit


async def require_csrf_token(visit: Visiting, csrf: Annotated[str, Form()] = "") -> None:
    if not hmac.compare_digest(ascii(csrf), ascii(visit.csrf_token)):
        raise HTTPException(403, "That form is from an earlier login, so nothing was changed. Try again.")


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ip_address(host).is_loopback
    except ValueError:
        return False


def _identified(request: Request, visit: Visit) -> Visit:
    """The API takes a token, and a cookie only for reading, so it needs no CSRF token. Pages take a cookie."""
    database, real_now = visit.workspace.database, datetime.now(UTC)
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if is_api(request) and (scheme.lower() == "bearer" or request.method not in _READING):
        return replace(visit, caller=caller_of_token(database, token.strip(), real_now))
    login = request.cookies.get(visit.console.cookie, "")
    caller = caller_of_login(database, login, real_now) if login else None
    return replace(visit, caller=caller, login=login) if caller else visit


def _language(request: Request) -> Language:
    """What programs read is always English."""
    if is_api(request):
        return "en"
    caller = getattr(getattr(request.state, "visit", None), "caller", None)
    return (
        caller.language
        if caller and caller.language
        else browser_language(request.headers.get("accept-language", ""))
    )


def _refuse(request: Request, refusal: HTTPException | VbflexError) -> Response:
    if isinstance(refusal, VbflexError):
        return answer_error(request, refusal)
    if refusal.status_code != 401 or is_api(request):
        return failure(request, refusal.status_code, refusal.detail)
    query = request.scope["query_string"].decode("latin-1")
    wanted = request.scope["path"] + (f"?{query}" if query else "")
    onward = {"next": wanted} if request.method in _READING else {"ended": "1"}
    return RedirectResponse("/login" if onward.get("next") == "/" else f"/login?{urlencode(onward)}", 303)


def _limited(receive: Receive, limit: int) -> Receive:
    """A body sent in chunks declares no length, so it is counted as it comes."""
    received = 0

    async def counting() -> Message:
        nonlocal received
        message = await receive()
        received += len(message.get("body", b""))
        if received > limit:
            raise _too_large(limit)
        return message

    return counting


def _too_large(limit: int) -> HTTPException:
    return HTTPException(
        413,
        f"The request is larger than {limit / 1e6:g} MB, so nothing was stored. "
        "For a file, serve.max_upload_mb sets the limit.",
    )


def _hostname(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
