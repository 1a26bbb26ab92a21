import gzip
import json
import traceback
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest

from tests.loopback import Reply, serve
from tests.weather import years
from tests.weather.test_reading import at
from vbflex import web
from vbflex.errors import InputError, ServiceError
from vbflex.pauses import Pause
from vbflex.times import MADRID
from vbflex.weather.open_meteo import OPEN_METEO_URL, customer_url, fetch_forecast
from vbflex.weather.pvgis import fetch_typical_year

YEAR = Reply(years.CSV.encode())
HOURS = {"time": ["2026-07-19T12:00", "2026-07-19T13:00"], "temperature_2m": [30.5, 31.5]}
FORECAST = Reply(json.dumps({"utc_offset_seconds": 0, "hourly": HOURS}).encode())
FAILURES = {
    "status 429": Reply(status=429),
    "status 529": Reply(status=529),
    "status 503": Reply(b"<html>", status=503),
    "web page": Reply(b"<!DOCTYPE html><html>Maintenance</html>"),
    "empty": Reply(),
    "could not be reached": Reply(drop=True),
    "broke off": Reply(YEAR.body, cut_at=1000),
}


def typical(server, cache_dir, **options):
    return fetch_typical_year(40.4168, -3.7038, cache_dir=cache_dir, url=server.url, backoff_s=0, **options)


def forecast(server, **options):
    return fetch_forecast(40.4, -3.7, url=server.url, backoff_s=0, **options)


def test_a_year_is_asked_for_once_and_cached_as_it_came(tmp_path):
    with serve(YEAR, Reply(status=529)) as server:
        first, second = typical(server, tmp_path), typical(server, tmp_path)
    assert [request.query for request in server.requests] == [
        {"lat": "40.417", "lon": "-3.704", "outputformat": "csv"}
    ]
    assert first.temp_air_c.tolist() == second.temp_air_c.tolist() == years.TEMP_AIR_C.tolist()
    assert first.source == second.source == "PVGIS typical year at 40.417, -3.704"
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [YEAR.body]


def test_a_corrupt_cache_is_fetched_again(tmp_path):
    with serve(YEAR) as server:
        typical(server, tmp_path)
        (cached,) = tmp_path.iterdir()
        cached.write_bytes(YEAR.body[:5000])
        typical(server, tmp_path)
    assert (len(server.requests), cached.read_bytes()) == (2, YEAR.body)


def test_a_cache_that_cannot_be_written_costs_only_a_warning(tmp_path):
    (tmp_path / "file").touch()
    with serve(YEAR) as server:
        assert "not cached" in typical(server, tmp_path / "file").warnings[0]


@pytest.mark.parametrize("cause", FAILURES)
def test_a_failure_is_retried_and_named_if_it_lasts(tmp_path, cause):
    with serve(*[FAILURES[cause]] * 7, YEAR) as server:
        with pytest.raises(ServiceError, match=f"PVGIS .* 4 attempts: .*{cause}.* no cached year"):
            typical(server, tmp_path)
        assert (len(server.requests), list(tmp_path.iterdir())) == (4, [])
        assert not typical(server, tmp_path).synthetic


@pytest.mark.parametrize(
    "reply", [Reply(hang=True), Reply(YEAR.body, drip_s=0.01)], ids=["silent", "trickling"]
)
def test_a_slow_service_times_out(tmp_path, reply):
    with serve(reply) as server, pytest.raises(ServiceError, match=r"no reply within 0\.2 s"):
        typical(server, tmp_path, timeout_s=0.2, attempts=1)


def test_part_of_a_year_is_neither_used_nor_cached(tmp_path):
    part = YEAR.body[: YEAR.body.index(b"20140901")]
    with serve(Reply(part)) as server, pytest.raises(ServiceError, match="truncated"):
        typical(server, tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_bad_place_is_the_users_error_and_is_not_retried(tmp_path):
    with serve(Reply(b'{"message": "No land here", "status": 400}', 400)) as server:
        with pytest.raises(InputError, match="No land here"):
            typical(server, tmp_path)
        with pytest.raises(InputError, match="latitude"):
            fetch_typical_year(140, 0, cache_dir=tmp_path, url=server.url)
    assert len(server.requests) == 1


def test_real_replies_are_understood_over_http(reference_data, tmp_path):
    def real(name, status=200):
        return Reply((reference_data / "weather" / name).read_bytes(), status)

    replies = real("pvgis_400_sea.json", 400), real("pvgis_hourly_series_not_a_tmy.csv")
    with serve(*replies, real("tmy_40.417_-3.704_2005_2014.csv"), real("open_meteo_forecast.json")) as server:
        with pytest.raises(InputError, match="Location over the sea"):
            typical(server, tmp_path)
        with pytest.raises(ServiceError, match="hourly series"):
            typical(server, tmp_path)
        assert at(typical(server, tmp_path), "2026-07-19T16:00Z") == [34.55]
        assert at(forecast(server), "2026-03-02T00:00+01:00") == [3.2]


def test_a_forecast_is_in_gmt_and_credits_its_source():
    with serve(Reply(status=429), FORECAST) as server:
        series = forecast(server)
    assert at(series, "2026-07-19T12:30Z") == [31]
    assert "Open-Meteo.com, CC BY 4.0" in series.source
    query = server.requests[-1].query
    assert (query["hourly"], query["past_days"], "apikey" in query) == (
        "temperature_2m,shortwave_radiation_instant",
        "2",
        False,
    )


def test_a_key_needs_the_customer_host():
    customer = "https://customer-api.open-meteo.com/v1/forecast"
    assert customer_url(OPEN_METEO_URL) == customer_url(customer) == customer


@pytest.mark.parametrize(
    ("reply", "error"),
    [
        (Reply(b'{"error": true, "reason": "The key s3cret is invalid"}', 400), InputError),
        (Reply(b'{"error": true, "reason": "The key s3cret is invalid"}'), ServiceError),
        (Reply(drop=True), ServiceError),
        (Reply(status=429), ServiceError),
    ],
)
def test_the_key_is_sent_but_shows_in_no_error(reply, error):
    key = "s3cret"
    with serve(reply) as server, pytest.raises(error, match="Open-Meteo") as caught:
        forecast(server, api_key=key)
    assert server.requests[0].query["apikey"] == key
    assert key not in "".join(traceback.format_exception(caught.value))


@pytest.fixture
def waits(monkeypatch):
    monkeypatch.setattr(web.time, "sleep", (waits := []).append)
    return waits


def busy(retry_after, body=b""):
    return Reply(body, 429, {"Retry-After": retry_after, "Content-Type": "text/plain"})


def test_waits_double_and_follow_retry_after_in_full(waits):
    with serve(Reply(status=500), Reply(status=500), busy("soon"), busy(45), Reply(b"data")) as server:
        assert web.get(server.url, service="it", attempts=5, backoff_s=1, timeout_s=60) == b"data"
    assert waits == [1, 2, 4, 45]


def test_the_waits_that_are_asked_for_never_add_up_to_more_than_the_time_out(waits):
    with serve(busy(20)) as server, pytest.raises(ServiceError, match="asked not to be called before"):
        web.get(server.url, service="it", attempts=5, timeout_s=30)
    assert (waits, len(server.requests)) == ([20], 2)


def test_a_long_retry_after_is_obeyed_by_later_calls_until_it_ends(tmp_path, waits):
    until = datetime.now(UTC).replace(minute=30) + timedelta(hours=9)
    said = f"before {until.astimezone(MADRID):%Y-%m-%d %H}:.*: status 429: Slow down, [*]+\\.$"
    with serve(busy(format_datetime(until, usegmt=True), b"Slow down,\ns3cret.\n"), Reply(b"data")) as server:
        for path in ("/a", "/b"):
            with pytest.raises(ServiceError, match=said):
                web.get(server.url + path, service="it", cache_dir=tmp_path, secrets=["s3cret"])
        assert (waits, len(server.requests)) == ([], 1)
        Pause(tmp_path, server.url).begin(0, "")
        assert web.get(server.url, service="it", cache_dir=tmp_path) == b"data"


def test_the_reason_of_a_429_is_told():
    reply = Reply(b'{"error": true, "reason": "Daily API request limit exceeded."}', 429)
    with (
        serve(reply) as server,
        pytest.raises(ServiceError, match=r"429: Daily API request limit exceeded\.$"),
    ):
        forecast(server)


def test_a_redirect_is_followed_but_headers_stay_with_the_first_host():
    with serve(Reply(b"data")) as other:
        moves = [Reply(status=302, headers={"Location": target}) for target in ("/moved", other.url)]
        with serve(*moves) as server:
            assert web.get(server.url, service="it", headers={"x-api-key": "k"}) == b"data"
    sent = [request.headers.get("x-api-key") for request in (*server.requests, *other.requests)]
    assert sent == ["k", "k", None]


def test_a_reply_is_limited_by_its_unpacked_size():
    with serve(Reply(gzip.compress(b"x" * 5000), headers={"Content-Encoding": "gzip"})) as server:
        assert web.get(server.url, service="it") == b"x" * 5000
        with pytest.raises(ServiceError, match="limit of 1,000 bytes"):
            web.get(server.url, service="it", max_bytes=1000)


def test_an_address_that_is_no_url_is_the_users_error():
    with pytest.raises(InputError, match="address for PVGIS"):
        web.get("tmy.csv", service="PVGIS")
