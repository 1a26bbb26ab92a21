"""Logging in and out, and the one-time link that makes the first account."""

import hmac
import math
import time
from datetime import UTC, datetime
from typing import Annotated

from anyio import to_thread
from fastapi import APIRouter, Depends, Form, HTTPException, Request, Response

from vbflex.console.guard import require_csrf_token
from vbflex.console.language import _
from vbflex.console.rendering import go_to, render
from vbflex.console.state import Visit, Visiting
from vbflex.errors import InputError
from vbflex.pipeline.workspace import accounts

router = APIRouter()

Text = Annotated[str, Form()]


@router.get("/login")
def login_page(visit: Visiting, next: str = "/", key: str = "", ended: bool = False) -> Response:
    if _opens_first_account(visit, key):
        return _form(visit, key=key)
    problem = _("That link has been used, or is from an earlier start.") if key else ""
    return _form(
        visit, next=next, problem=_("Your login ended, so nothing was changed.") if ended else problem
    )


@router.post("/login")
async def log_in(
    request: Request, visit: Visiting, name: Text = "", password: Text = "", next: Text = "/"
) -> Response:
    console, who = visit.console, (accounts.plain_name(name), request.client.host if request.client else "")
    if wait_s := console.throttle.attempt(*who, time.monotonic()):
        problem = _("Too many failed logins. Try again in {count} min.", count=math.ceil(wait_s / 60))
        refusal = await to_thread.run_sync(lambda: _form(visit, 429, name=name, next=next, problem=problem))
        refusal.headers["Retry-After"] = str(math.ceil(wait_s))
        return refusal
    response = await to_thread.run_sync(_enter, request, visit, name, password, next, limiter=console.hashing)
    if "set-cookie" in response.headers:
        console.throttle.succeeded(*who)
    return response


@router.post("/login/first")
def make_first_account(
    request: Request, visit: Visiting, key: Text = "", name: Text = "", password: Text = "", again: Text = ""
) -> Response:
    if not _opens_first_account(visit, key):
        raise HTTPException(403, "That link has been used, or is from an earlier start.")
    try:
        if password != again:
            raise InputError("The two passwords differ.")
        database = visit.workspace.database
        accounts.add_account(database, name, password, "operator", datetime.now(UTC), only_first=True)
    except InputError as error:
        return _form(visit, 422, key=key, name=name, refusal=str(error))
    visit.console.first_key = None
    return _enter(request, visit, name, password, "/")


@router.post("/logout", dependencies=[Depends(require_csrf_token)])
def log_out(visit: Visiting) -> Response:
    accounts.log_out(visit.workspace.database, visit.login)
    response = go_to("/login")
    response.delete_cookie(visit.console.cookie)
    return response


@router.post("/language", dependencies=[Depends(require_csrf_token)])
def choose_language(
    visit: Visiting, language: Annotated[accounts.Language, Form()], back: Text = "/"
) -> Response:
    assert visit.caller
    accounts.set_language(visit.workspace.database, visit.caller.name, language)
    return go_to(back)


def _enter(request: Request, visit: Visit, name: str, password: str, next: str) -> Response:
    secret = accounts.log_in(visit.workspace.database, name, password, datetime.now(UTC))
    if secret is None:
        return _form(visit, 401, name=name, next=next, problem=_("The name or the password is wrong."))
    response = go_to(next)
    response.set_cookie(
        visit.console.cookie,
        secret,
        max_age=int(accounts.LOGIN_LIFETIME.total_seconds()),
        httponly=True,
        samesite="lax",
        secure=request.scope["scheme"] == "https",
    )
    return response


def _opens_first_account(visit: Visit, key: str) -> bool:
    console = visit.console
    if console.first_key and accounts.list_accounts(visit.workspace.database):
        console.first_key = None
    return console.first_key is not None and hmac.compare_digest(ascii(key), ascii(console.first_key))


def _form(visit: Visit, status: int = 200, **values: str) -> Response:
    fields = {"name": "", "next": "/", "key": "", "problem": "", "refusal": ""} | values
    nobody = not accounts.list_accounts(visit.workspace.database)
    return render(visit, "login.html", status, nobody=nobody, shortest=accounts.MIN_PASSWORD_LENGTH, **fields)
