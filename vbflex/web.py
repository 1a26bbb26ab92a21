"""Fetching from web services: time-outs, retries, and errors that give away no secret."""

import json
import re
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING
from urllib.parse import quote_plus, urljoin, urlsplit

from vbflex.errors import InputError, ServiceError

if TYPE_CHECKING:
    import requests

_BUSY = (408, 425, 429)
_MAX_WAIT_S = 30.0
_MAX_REDIRECTS = 5
_WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype|html|head|body)", re.IGNORECASE)


class RefusedError(ServiceError):
    """The service understood the request and said no, so asking again would not help."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class _PassingError(Exception):
    """A failure that the next attempt may not meet."""

    def __init__(self, cause: str, wait_s: float = 0.0) -> None:
        super().__init__(cause)
        self.wait_s = wait_s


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
) -> bytes:
    """The body of a successful reply.

    Time-outs, broken connections, 429, 5xx, and an empty body or a web page in place of data are tried
    again, after `backoff_s` and then twice as long each time, or as long as `Retry-After` asks.

    Args:
        service: how messages name the other side. They show its host, but never the rest of the URL.
        timeout_s: for each wait, and for the body as a whole, so that a trickle cannot hold up a bid.
        secrets: blanked in whatever the service says back.

    Raises:
        RefusedError: on any other 4xx, with the service's own message.
        ServiceError: when the attempts are used up.
    """
    where = f"{service} ({_host(url, service)})"
    cause = ""
    for attempt in range(1, max(attempts, 1) + 1):
        try:
            status, body = _attempt(url, where, params, headers, timeout_s, max_bytes)
        except _PassingError as error:
            cause = str(error)
            if attempt < attempts:
                time.sleep(min(max(backoff_s * 2 ** (attempt - 1), error.wait_s), _MAX_WAIT_S))
            continue
        if status == 200:
            return body
        raise RefusedError(f"{where} refused the request with status {status}{_said(body, secrets)}.", status)
    tries = f" in {attempts} attempts" if attempts > 1 else ""
    raise ServiceError(f"{where} gave no usable answer{tries}: {cause}.")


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
) -> tuple[int, bytes]:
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
                    return _judge(reply, _body(reply, where, deadline, max_bytes))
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


def _judge(reply: "requests.Response", body: bytes) -> tuple[int, bytes]:
    status = reply.status_code
    if status in _BUSY or status >= 500:
        asked = reply.headers.get("retry-after", "")
        raise _PassingError(f"status {status}", float(asked) if asked.isdecimal() else 0.0)
    if status == 200 and (not body or body.isspace()):
        raise _PassingError("the reply was empty")
    if status == 200 and _WEB_PAGE.match(body):
        raise _PassingError("it sent a web page in place of data")
    return status, body


def _said(body: bytes, secrets: Sequence[str]) -> str:
    """The message in a JSON error reply, ready to follow a sentence."""
    try:
        reply = json.loads(body)
        said = next(reply[key] for key in ("message", "reason", "detail") if isinstance(reply.get(key), str))
    except (ValueError, AttributeError, StopIteration, RecursionError):
        return ""
    for secret in filter(None, secrets):
        said = said.replace(secret, "***").replace(quote_plus(secret), "***")
    return ": " + "".join(filter(str.isprintable, said[:300])).rstrip(".")
