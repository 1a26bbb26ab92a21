"""A connection to the MQTT broker. Nothing is retained, queued or sent twice."""

import secrets
import ssl
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from vbflex.dispatch.dialects.interface import Message
from vbflex.errors import InputError
from vbflex.pipeline.workspace.folder import Workspace

_KEEPALIVE_S, _EXPIRY_S = 20, 30
_MOST_WAITING, _LONGEST_BYTES = 500_000, 32_000


class Arrival(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    at_s: float


def require_mqtt() -> None:
    try:
        import paho.mqtt.enums  # noqa: F401
    except ImportError:
        raise InputError("A broker needs the `mqtt` extra: pip install '.[mqtt]' in the checkout.") from None


class Broker:
    """It connects, and connects again, in a thread of its own. `problem` says why it is not connected.

    Everything goes at QoS 0. A command that comes late is worse than one that is lost, since the next minute repeats
    what is still wanted. A lost reading is made good by the device's energy counter.
    """

    def __init__(
        self,
        workspace: Workspace,
        topics: Sequence[str],
        clock_s: Callable[[], float],
        url: str | None = None,
    ) -> None:
        settings, password = workspace.settings.dispatch, workspace.secrets.mqtt_password
        if not (url := url or settings.broker):
            raise InputError("No broker is set. Give its address as dispatch.broker in vbflex.toml.")
        require_mqtt()
        from paho.mqtt import client, enums, packettypes, properties

        parts, self._topics, self._clock_s = urlsplit(url), topics, clock_s
        host, port = parts.hostname or "", parts.port or (8883 if parts.scheme == "mqtts" else 1883)
        self.name, self.overflowed = f"{host}:{port}", 0
        self.problem: str | None = "it has not answered yet"
        self._waiting: deque[Arrival] = deque()
        self._expiring = properties.Properties(packettypes.PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
        self._expiring.MessageExpiryInterval = _EXPIRY_S
        packed = self._expiring.pack()  # type: ignore[no-untyped-call]
        self._expiring.__dict__["pack"] = lambda: packed  # packing costs more than the rest of a publish
        self._client = mqtt = client.Client(
            enums.CallbackAPIVersion.VERSION2, f"vbflex-{secrets.token_hex(6)}", protocol=client.MQTTv5
        )
        if parts.username:
            mqtt.username_pw_set(unquote(parts.username), password.get_secret_value() if password else None)
        if parts.scheme == "mqtts":
            mqtt.tls_set_context(_tls(workspace.root / settings.ca_file if settings.ca_file else None))
        mqtt.on_connect, mqtt.on_subscribe, mqtt.on_message = self._connected, self._subscribed, self._arrived
        mqtt.on_connect_fail, mqtt.on_disconnect = self._failed, self._lost
        mqtt.reconnect_delay_set(1, 4)
        mqtt.connect_async(host, port, _KEEPALIVE_S)
        mqtt.loop_start()

    def __enter__(self) -> "Broker":
        return self

    def __exit__(self, *_: object) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def arrivals(self) -> Iterator[Arrival]:
        """Those that are waiting now."""
        for _ in range(len(self._waiting)):
            yield self._waiting.popleft()

    def publish(self, message: Message, retain: bool = False) -> bool:
        """False if it could not leave. Only a device's presence may be retained."""
        expiring = None if retain else self._expiring
        return not (self.problem or self._client.publish(*message, retain=retain, properties=expiring).rc)

    def _connected(self, mqtt: Any, _user: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            self.problem = (
                f"it refused the login ({reason}). Check the user in dispatch.broker and VBFLEX_MQTT_PASSWORD"
            )
        else:
            mqtt.subscribe([(topic, 0) for topic in self._topics])

    def _subscribed(self, _mqtt: Any, _user: Any, _number: Any, reasons: Any, _properties: Any) -> None:
        refused = [topic for topic, reason in zip(self._topics, reasons, strict=False) if reason.is_failure]
        self.problem = f"it does not let this account read {refused[0]}" if refused else None

    def _arrived(self, _mqtt: Any, _user: Any, message: Any) -> None:
        if len(self._waiting) >= _MOST_WAITING:
            self.overflowed += 1
            return
        payload = message.payload if len(message.payload) <= _LONGEST_BYTES else b""
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        self._waiting.append(Arrival(topic, payload, message.retain, self._clock_s()))

    def _failed(self, _mqtt: Any, _user: Any) -> None:
        error = sys.exc_info()[1]  # paho calls this while it handles the error, and does not pass it on
        cause = getattr(error, "verify_message", None) or getattr(error, "strerror", None) or str(error)
        hint = ". Check dispatch.ca_file" if isinstance(error, ssl.SSLCertVerificationError) else ""
        self.problem = f"it cannot be reached ({cause.rstrip('.')}){hint}"

    def _lost(self, _mqtt: Any, _user: Any, _flags: Any, _reason: Any, _properties: Any) -> None:
        if not (self.problem or "").startswith("it refused"):
            self.problem = (
                "it closed the connection. If that lasts, check whether its port is for mqtts:// or mqtt://"
            )


def _tls(ca_file: Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(
            f"dispatch.ca_file: {ca_file} is no readable certificate ({error.strerror})."
        ) from None
