import re
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from fastapi import routing

from tests.builders import add_bid, stored
from tests.console.site import PASSWORD
from vbflex.console.app import create_app
from vbflex.console.throttle import Throttle
from vbflex.pipeline.workspace import accounts
from vbflex.pipeline.workspace.alerts import report

OPEN = {"/login", "/login/first", "/static/{name}", "/healthz"}


def every_route(site, bid):
    """Read from the application, so that a new route is walked too."""
    app = create_app(site.console, "127.0.0.1")
    routes = getattr(routing, "iter_route_contexts", iter)(app.routes)  # newer versions nest their routers
    found = [(method, route.path) for route in routes for method in route.methods]
    assert {("POST", "/decisions"), ("GET", "/api/v1/openapi.json"), ("POST", "/api/v1/results")} < set(found)
    return [(method, path, path.format(name=bid.id, kind="snapshot", number=1)) for method, path in found]


def contents(workspace):
    with closing(sqlite3.connect(workspace.database.file)) as connection:
        return list(connection.iterdump()), sorted((workspace.root / "outbox").rglob("*"))


def test_only_login_static_files_and_health_answer_a_stranger(site):
    bid, stranger, forger = add_bid(site.workspace), site.stranger(), site.stranger()
    forger.headers["Authorization"] = "Bearer vbf_00000000_guess"
    forger.cookies[site.console.cookie] = "guess"
    before = contents(site.workspace)
    for method, path, address in every_route(site, bid):
        for client in (stranger, forger) if path not in OPEN else ():
            response = client.request(method, address, allow_redirects=False)
            if path.startswith(("/api/", "/metrics")):
                assert response.status_code == 401, address
            else:
                assert (response.status_code, response.headers["location"][:6]) == (303, "/login"), address
    for address in ("/login", "/static/layout.css", "/static/plotly.min.js", "/healthz"):
        assert stranger.get(address, allow_redirects=False).status_code == 200
    assert stranger.get("/static/..%2Fstate.py").status_code == 404
    assert contents(site.workspace) == before


def test_no_route_lets_a_viewer_change_anything(site):
    bid, browser, program = add_bid(site.workspace), site.logged_in("viewer"), site.with_token("viewer")
    form = {"csrf": browser.csrf, "bid": f"{bid.id}@1", "decision": "approved", "version": 1, "price": 120}
    report(site.workspace, "missed_gate", "A gate was missed.", site.console.now())
    before = contents(site.workspace)
    for method, path, address in every_route(site, bid):
        if path in OPEN or path in ("/logout", "/language"):
            continue
        client = program if path.startswith("/api/") else browser
        if method == "POST":
            assert client.post(address, data=form).status_code == 403, address
        else:
            response = client.request(method, address, params={"format": "csv", "day": "2026-07-19"})
            assert response.status_code in (200, 404), address
            assert not re.search(r'method="post" action="/(?!logout|language)', response.text), address
    assert contents(site.workspace) == before


def test_no_form_is_taken_without_its_csrf_token_and_the_api_takes_no_cookie(site):
    bid, operator, other = add_bid(site.workspace), site.logged_in("operator"), site.logged_in("operator")
    form = {"bid": f"{bid.id}@1", "decision": "approved", "version": 1, "price": 120}
    before = contents(site.workspace)
    for method, path, address in every_route(site, bid):
        for token in ("", other.csrf, "ñ") if method == "POST" and path not in OPEN else ():
            response = operator.post(address, data=form | {"csrf": token}, allow_redirects=False)
            assert response.status_code == (401 if path.startswith("/api/") else 403), address
    assert contents(site.workspace) == before


def test_another_site_can_neither_post_nor_rename_the_host(site):
    bid, operator = add_bid(site.workspace), site.logged_in("operator")
    form = {"csrf": operator.csrf, "bid": f"{bid.id}@1", "decision": "approved"}
    for headers in ({"Origin": "http://127.0.0.1:1"}, {"Origin": "null"}, {"Sec-Fetch-Site": "same-site"}):
        assert operator.post("/decisions", data=form, headers=headers).status_code == 403
    assert site.stranger().get("/login", headers={"Host": "rebound.example"}).status_code == 400
    assert stored(site.workspace, bid).status == "proposed"
    operator.post("/decisions", data=form, headers={"Origin": site.address})
    assert stored(site.workspace, bid).status == "approved"


def test_the_link_makes_one_operator_and_only_with_its_key(site):
    client, key = site.stranger(), site.console.first_key
    form = {"name": "First", "password": PASSWORD, "again": PASSWORD}
    assert client.post("/login/first", data=form | {"key": "guess"}).status_code == 403
    assert client.post("/login/first", data=form).status_code == 403
    assert "passwords differ" in client.post("/login/first", data=form | {"key": key, "again": "x"}).text
    assert "Log out" in client.post("/login/first", data=form | {"key": key}).text
    assert [(a.name, a.role) for a in accounts.list_accounts(site.workspace.database)] == [
        ("first", "operator")
    ]
    accounts.remove_account(site.workspace.database, "first")
    assert site.stranger().post("/login/first", data=form | {"key": key}).status_code == 403


def test_logins_and_tokens_expire_on_the_real_clock_though_the_console_shows_another(site):
    database, name, client = site.workspace.database, site.account("viewer"), site.stranger()
    site.set_clock(datetime(2001, 1, 1, tzinfo=UTC))
    for hours_ago, status in ((11.9, 200), (12.1, 401)):
        then = datetime.now(UTC) - timedelta(hours=hours_ago)
        cookies = {site.console.cookie: accounts.log_in(database, name, PASSWORD, then)}
        assert client.get("/api/v1/bids", cookies=cookies).status_code == status
        _, token = accounts.create_token(database, name, "", then, timedelta(hours=12))
        assert client.get("/api/v1/bids", headers={"Authorization": f"Bearer {token}"}).status_code == status


def test_logging_out_ends_the_login_on_the_server_and_no_secret_is_stored(site):
    client, program = site.logged_in("viewer"), site.with_token("viewer")
    cookie = next(iter(client.cookies))
    assert cookie.has_nonstandard_attr("HttpOnly")
    dump = "".join(contents(site.workspace)[0])
    assert "$argon2id$" in dump
    assert not any(
        secret in dump for secret in (PASSWORD, cookie.value, program.headers["Authorization"][-30:])
    )
    client.submit("/logout")
    assert client.get("/api/v1/bids", cookies={cookie.name: cookie.value}).status_code == 401


def test_a_login_leads_only_to_this_console(site):
    form = {"name": site.account("viewer").upper(), "password": PASSWORD}
    for wanted in (
        "//other.example",
        "/\\other.example",
        "https://other.example",
        "/\t/x",
        "/a\r\nX: y",
        "/fleet",
    ):
        response = site.stranger().post("/login", data=form | {"next": wanted}, allow_redirects=False)
        assert response.headers["location"] == ("/fleet" if wanted == "/fleet" else "/")


def test_five_failed_logins_shut_out_even_the_right_password(site):
    client, name = site.stranger(), site.account("operator")
    statuses = [client.post("/login", data={"name": name, "password": p}).status_code for p in "abcde"]
    refused = client.post("/login", data={"name": name, "password": PASSWORD})
    assert (statuses, refused.status_code) == ([401] * 5, 429)
    assert 0 < int(refused.headers["Retry-After"]) <= 900
    assert "Log out" in site.logged_in("viewer").get("/").text


def test_a_flood_of_names_neither_frees_a_guesser_nor_outlasts_the_window():
    throttle = Throttle(slots=64)
    for _ in range(5):
        throttle.attempt("operator", "a", 0)
    for number in range(20_000):
        throttle.attempt(f"name {number}", f"address {number}", 1)
    assert throttle.attempt("operator", "a", 2) > 0
    assert throttle.attempt("operator", "a", 902) == 0


def test_a_guesser_does_not_lock_the_operator_out_elsewhere():
    throttle = Throttle(slots=1 << 20)
    waits = [throttle.attempt("operator", "far", 0) for _ in range(500)]
    assert waits.count(0) == 5
    assert throttle.attempt("operator", "desk", 1) == 0


@pytest.mark.parametrize("chunked", [False, True])
def test_a_body_over_the_limit_is_refused_whether_or_not_it_declares_its_size(site, chunked):
    def post(client, path, size, kind):
        body = b"a" * size
        return client.post(path, data=iter([body]) if chunked else body, headers={"Content-Type": kind})

    program, form = site.with_token("operator"), "application/x-www-form-urlencoded"
    assert post(program, "/api/v1/snapshots", 1_000_001, "text/csv").status_code == 413
    assert post(program, "/api/v1/snapshots", 1_000_000, "text/csv").status_code == 422
    assert post(site.logged_in("operator"), "/uploads/snapshot", 1_000_001, form).status_code == 413
    assert post(site.stranger(), "/login", 20_000, form).status_code == 413
    assert post(site.stranger(), "/api/v1/snapshots", 1_000_001, "text/csv").status_code == 401


def test_every_answer_forbids_inline_and_outside_scripts(site):
    for address in ("/login", "/", "/api/v1/bids", "/static/none.js"):
        policy = site.stranger().get(address, allow_redirects=False).headers["Content-Security-Policy"]
        assert "default-src 'none'; script-src 'self';" in policy
        assert "unsafe" not in policy
