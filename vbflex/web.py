"""Fetching from web services: time-outs, retries, and errors that give away no secret."""

import json
import re
import time
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote_plus, urljoin, urlsplit

from vbflex.errors import InputError, ServiceError
from vbflex.pauses import Pause, asked_wait_s
from vbflex.times import local_text

if TYPE_CHECKING:
    import requests

_TOO_MANY_REQUESTS = 429
_BUSY = (408, 425, _TOO_MANY_REQUESTS)
_MAX_REDIRECTS = 5
_MESSAGE_FIELDS = ("message", "reason", "detail", "error")
_WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype|html|head|body)", re.IGNORECASE)


class RefusedError(ServiceError):
    """The service understood the request and said no, so asking again would not help."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class _PassingError(Exception):
    """A failure that the next attempt may not meet."""

    def __init__(self, cause: str, wait_s: float = 0.0, status: int | None = None) -> None:
        super().__init__(cause)
        self.wait_s, self.status = wait_s, status


def get(
    url: str,
    *,
    service: str,
    params: Mapping[str, str | float] | None = None,
    headers: Mapping[str, str] | None = None,
    timeout_s: float = 30.0,
    attempts: int = 3,
    backoff_s: float = 1.0,
    secrets: Sequence[str] = (),
    max_bytes: int = 100_000_000,
    cache_dir: Path | None = None,
) -> bytes:
    """The body of a successful reply.

    Time-outs, broken connections, 429, 5xx, and an empty body or a web page in place of data are tried
    again, after `backoff_s` and then twice as long each time, or as long as `Retry-After` asks. A service
    that asks for more than is left of `timeout_s` is not waited for, since a gate may be near.

    Args:
        service: how messages name the other side. They show its host, but never the rest of the URL.
        timeout_s: for a reply to begin, for its body as a whole, and for all that `Retry-After` asks.
        secrets: blanked in whatever the service says back.
        cache_dir: where a `Retry-After` that was not waited for is kept, so that later calls obey it too.

    Raises:
        RefusedError: on any other 4xx, with the service's own message.
        ServiceError: when the attempts are used up, or the service has asked for a pause.
    """
    from urllib3.exceptions import MaxRetryError
    from urllib3.util import Retry

    where = f"{service} ({_host(url, service)})"
    # A quota is the host's. Any other failure may be that of one address, such as one indicator's.
    quota_pause, own_pause = Pause(cache_dir, url, whole_host=True), Pause(cache_dir, url)
    if kept := quota_pause.read() or own_pause.read():
        raise _paused(where, *kept)
    # It is not mounted in requests, where it would never see a bad body, and would log the URL with its key.
    retry = Retry(total=max(attempts, 1) - 1, backoff_factor=backoff_s)
    patience_s = timeout_s
    while True:
        try:
            return _attempt(url, where, params, headers, timeout_s, max_bytes, secrets)
        except _PassingError as error:
            cause, wait_s = str(error), error.wait_s
            pause = quota_pause if error.status == _TOO_MANY_REQUESTS else own_pause
        patience_s -= wait_s
        if patience_s < 0:
            break
        try:
            retry = retry.increment()
        except MaxRetryError:
            break
        time.sleep(max(wait_s, backoff_s, retry.get_backoff_time()))
    if wait_s:
        raise _paused(where, pause.begin(wait_s, cause), cause)
    tries = f" in {attempts} attempts" if attempts > 1 else ""
    raise ServiceError(f"{where} gave no usable answer{tries}: {cause}.")


def _paused(where: str, until: datetime, cause: str) -> ServiceError:
    return ServiceError(f"{where} asked not to be called before {local_text(until)}: {cause}.")


def _host(url: str, service: str) -> str:
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname:
            return parts.hostname + (f":{parts.port}" if parts.port else "")
    except ValueError:
        pass
    raise InputError(f"The address for {service} is not a URL that starts with http:// or https://.")


def _attempt(
    url: str,
    where: str,
    params: Mapping[str, str | float] | None,
    headers: Mapping[str, str] | None,
    timeout_s: float,
    max_bytes: int,
    secrets: Sequence[str],
) -> bytes:
    # The errors of these libraries quote the URL and the headers, so none is passed on or chained.
    import requests
    import urllib3

    deadline = time.monotonic() + timeout_s
    try:
        for _ in range(_MAX_REDIRECTS):
            with requests.get(
                url, params, headers=headers, timeout=timeout_s, stream=True, allow_redirects=False
            ) as reply:
                if not reply.is_redirect:
                    return _judge(reply, _body(reply, where, deadline, max_bytes), where, secrets)
                target = urljoin(url, reply.headers["location"])
            if urlsplit(target)[:2] != urlsplit(url)[:2]:
                headers = None  # they may hold a key, which is for the first host alone
            url, params = target, None
    except (TimeoutError, requests.Timeout, urllib3.exceptions.ReadTimeoutError):
        raise _PassingError(f"no reply within {timeout_s:g} s") from None
    except requests.exceptions.SSLError:
        raise _PassingError("no secure connection, as its certificate or protocol was not accepted") from None
    except requests.ConnectionError:
        raise _PassingError("it could not be reached") from None
    except ValueError:
        raise InputError(
            f"The address or the key for {where} holds a character that cannot be sent."
        ) from None
    except (requests.RequestException, urllib3.exceptions.HTTPError):
        raise _PassingError("the reply broke off") from None
    raise ServiceError(f"{where} redirected more than {_MAX_REDIRECTS} times.")


def _body(reply: "requests.Response", where: str, deadline: float, max_bytes: int) -> bytes:
    body = bytearray()
    while block := reply.raw.read1(1 << 20, decode_content=True):
        body += block
        if len(body) > max_bytes:
            raise ServiceError(f"{where} sent more than the limit of {max_bytes:,} bytes.")
        if time.monotonic() > deadline:
            raise TimeoutError
    return bytes(body)


def _judge(reply: "requests.Response", body: bytes, where: str, secrets: Sequence[str]) -> bytes:
    status = reply.status_code
    if status != 200:
        said = _said(reply, body, secrets)
        if status in _BUSY or status >= 500:
            raise _PassingError(
                f"status {status}: {said}" if said else f"status {status}",
                asked_wait_s(reply.headers),
                status,
            )
        if said:
            raise RefusedError(f"{where} refused the request with status {status}: {said}.", status)
        raise RefusedError(f"{where} refused the request with status {status}.", status)
    if not body or body.isspace():
        raise _PassingError("the reply was empty")
    if _WEB_PAGE.match(body):
        raise _PassingError("it sent a web page in place of data")
    return body


def _said(reply: "requests.Response", body: bytes, secrets: Sequence[str]) -> str:
    """The message of an error reply in JSON or plain text."""
    try:
        fields = json.loads(body)
        said: str = next(fields[key] for key in _MESSAGE_FIELDS if isinstance(fields.get(key), str))
    except (ValueError, AttributeError, StopIteration, RecursionError):
        if not reply.headers.get("content-type", "").startswith("text/plain"):
            return ""
        said = body.decode(errors="replace")
    for secret in filter(None, secrets):
        said = said.replace(secret, "***").replace(quote_plus(secret), "***")
    return "".join(filter(str.isprintable, " ".join(said[:300].split()))).rstrip(".")
