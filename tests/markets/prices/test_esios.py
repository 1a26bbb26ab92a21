import traceback
from datetime import date

import pytest

from tests.loopback import Reply, serve
from tests.markets.prices.test_reading import in_order, reply
from vbflex.errors import InputError, ServiceError
from vbflex.markets.prices.esios import fetch_prices

KEY = "s3cret"
DAY = date(2026, 7, 19)
WHOLE = Reply(reply(600, range(24)))


def fetch(server, cache_dir, series=("day_ahead",), day=DAY, api_key=KEY):
    return fetch_prices(series, day, api_key=api_key, cache_dir=cache_dir, url=server.url, backoff_s=0)


def test_a_whole_day_is_asked_for_once_without_aggregation(tmp_path):
    with serve(WHOLE) as server:
        first, second = fetch(server, tmp_path), fetch(server, tmp_path, api_key="")
    (request,) = server.requests
    assert (request.path, request.headers["x-api-key"]) == ("/600", KEY)
    assert request.headers["accept"] == "application/json; application/vnd.esios-api-v1+json"
    assert request.query == {"start_date": "2026-07-18T22:00:00Z", "end_date": "2026-07-19T21:45:00Z"}
    assert in_order(first) == in_order(second) == [period // 4 for period in range(96)]


@pytest.mark.parametrize(("day", "paths"), [("2024-12-09", ["/677", "/676"]), ("2024-12-10", ["/2197"])])
def test_mfrr_uses_the_indicators_of_its_day_each_once(tmp_path, day, paths):
    with serve(lambda request: Reply(reply(int(request.path[1:]), range(96), day, "15min"))) as server:
        prices = fetch(server, tmp_path, ["mfrr_energy_up", "mfrr_energy_down"], date.fromisoformat(day))
    assert [request.path for request in server.requests] == paths
    assert in_order(prices, "mfrr_energy_up") == in_order(prices, "mfrr_energy_down") == list(range(96))


def test_an_unpublished_or_incomplete_day_is_asked_for_again(tmp_path):
    with serve(Reply(reply(600, [])), Reply(reply(600, range(10))), WHOLE) as server:
        none, some, whole, _ = (fetch(server, tmp_path) for _ in range(4))
    assert none.values == {}
    assert some.warnings == ("day_ahead: ESIOS has 40 of the 96 periods of 2026-07-19.",)
    assert (whole.warnings, len(server.requests)) == ((), 3)


def test_a_corrupt_cache_is_fetched_again(tmp_path):
    with serve(WHOLE) as server:
        fetch(server, tmp_path)
        (cached,) = tmp_path.iterdir()
        cached.write_bytes(WHOLE.body[:200])
        assert len(in_order(fetch(server, tmp_path))) == 96
    assert cached.read_bytes() == WHOLE.body


@pytest.mark.parametrize(
    ("answer", "error", "cause", "requests"),
    [
        (Reply(b"<html>Forbidden</html>", 403), InputError, "403. Check the API key", 1),
        (Reply(status=502), ServiceError, "status 502", 3),
        (Reply(WHOLE.body[:200]), ServiceError, "not valid JSON", 1),
        (Reply(reply(634, range(24))), ServiceError, "but not day_ahead", 1),
    ],
)
def test_a_failure_is_named_without_the_key_and_nothing_is_cached(tmp_path, answer, error, cause, requests):
    with serve(answer) as server, pytest.raises(error, match=cause) as caught:
        fetch(server, tmp_path)
    assert KEY not in "".join(traceback.format_exception(caught.value))
    assert (len(server.requests), list(tmp_path.iterdir())) == (requests, [])


@pytest.mark.parametrize("key", ["", f"{KEY}\nmore", f"{KEY}€"])
def test_a_key_that_cannot_be_sent_is_refused_without_showing_it(tmp_path, key):
    with serve(WHOLE) as server, pytest.raises(InputError, match="key") as caught:
        fetch(server, tmp_path, api_key=key)
    assert KEY not in "".join(traceback.format_exception(caught.value))
    assert not server.requests


def test_real_replies_are_understood_over_http(reference_data, tmp_path):
    names = ("indicator-spot-30-09-2025.json", "indicator-spot-01-10-2025.json")
    with serve(*(Reply((reference_data / "prices" / name).read_bytes()) for name in names)) as server:
        assert in_order(fetch(server, tmp_path, day=date(2025, 9, 30)))[-1] == 101.5
        assert "93 of the 96" in fetch(server, tmp_path, day=date(2025, 10, 1)).warnings[0]
    assert [file.name for file in tmp_path.iterdir()] == ["esios_600_2025-09-30.json"]
