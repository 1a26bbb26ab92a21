"""Puts the console together."""

from importlib.metadata import version

from fastapi import APIRouter, FastAPI
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from vbflex.console import actions, api, assets, bid, bids, deliveries, fleet, login, stopping, today, uploads
from vbflex.console.failures import answer_error
from vbflex.console.guard import Guard
from vbflex.console.metrics import router as metrics_router
from vbflex.console.state import Console
from vbflex.errors import VbflexError


def create_app(console: Console, host: str) -> FastAPI:
    """`host` is the address that it listens on."""
    app = FastAPI(
        title="vbflex",
        version=version("vbflex"),
        description="Up means consuming less, down means consuming more. Times carry their offset.",
        openapi_url="/api/v1/openapi.json",
        docs_url=None,  # both viewers load their scripts from a CDN
        redoc_url=None,
        redirect_slashes=False,
    )
    pages: list[APIRouter] = [
        page.router
        for page in (assets, login, today, bids, bid, actions, deliveries, fleet, stopping, uploads)
    ]
    for router in pages:
        app.include_router(router, include_in_schema=False)
    app.include_router(api.router)
    app.include_router(api.health)
    app.include_router(metrics_router, include_in_schema=False)
    for kind in (HTTPException, RequestValidationError, VbflexError, OSError):
        app.add_exception_handler(kind, answer_error)
    app.add_middleware(Guard, console=console, host=host)
    return app
