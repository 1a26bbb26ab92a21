"""How errors leave the console: as JSON from the API, and as a page elsewhere."""

from dataclasses import asdict

from fastapi import Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, Response
from starlette.exceptions import HTTPException

from vbflex.console.language import _
from vbflex.console.rendering import render
from vbflex.errors import InputError
from vbflex.pipeline.book.lifecycle import ConflictError
from vbflex.store.bids import UnknownBidError
from vbflex.tables import TableError

_STATUSES = ((UnknownBidError, 404), (ConflictError, 409), (InputError, 422))


def is_api(request: Request) -> bool:
    return bool(request.scope["path"].startswith(("/api/", "/healthz", "/metrics")))


def failure(request: Request, status: int, message: str, **more: object) -> Response:
    if is_api(request):
        headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
        return JSONResponse({"detail": message, **more}, status, headers)
    titles = {403: _("Not allowed"), 404: _("Not found"), 503: _("Not available")}
    visit, title = getattr(request.state, "visit", None), titles.get(status, _("Not done"))
    return render(visit, "failure.html", status, title=title, message=message)


def answer_error(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        response = failure(
            request,
            error.status_code,
            "There is nothing at this address." if error.detail == "Not Found" else error.detail,
        )
        response.headers.update(error.headers or {})
        return response
    if isinstance(error, RequestValidationError):
        return failure(request, 422, " ".join(map(_sentence, error.errors()[:5])))
    if isinstance(error, TableError):
        problems = [asdict(problem) for problem in error.problems]
        return failure(request, 422, str(error), problems=problems, total=error.total)
    status = next((status for kind, status in _STATUSES if isinstance(error, kind)), 503)
    visit = getattr(request.state, "visit", None)
    if visit is None or visit.caller is None:  # the message may name a file or the database's server
        return failure(request, 503, "The database cannot be read. `vbflex status` says why.")
    return failure(request, status, str(error))


def _sentence(error: dict[str, object]) -> str:
    """Without the value itself, which could be a password."""
    source, *path = error["loc"] if isinstance(error["loc"], tuple) else ("request",)
    return f"{ascii('.'.join(map(str, path)) or source)[1:-1][:100]}: {error['msg']}."
