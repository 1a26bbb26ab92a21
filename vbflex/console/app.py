"""Puts the console together."""

from importlib.metadata import version

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from vbflex.console import (
    actions,
    alerts,
    api,
    assets,
    bid,
    bids,
    deliveries,
    devices,
    fleet,
    login,
    metrics,
    money,
    programme,
    stopping,
    today,
    uploads,
)
from vbflex.console.failures import answer_error
from vbflex.console.guard import Guard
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
    pages = (assets, login, today, bids, bid, programme, deliveries, money, fleet, devices, alerts)
    for module in (*pages, actions, stopping, uploads, metrics):
        app.include_router(module.router, include_in_schema=False)
    app.include_router(api.router)
    app.include_router(api.health)
    for kind in (HTTPException, RequestValidationError, VbflexError, OSError):
        app.add_exception_handler(kind, answer_error)
    app.add_middleware(Guard, console=console, host=host)
    return app
