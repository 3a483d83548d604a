"""The messages that the broker retains, for a single plan whose inputs come by MQTT."""

import secrets
import time
from collections.abc import Sequence
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from planner.model.errors import InputError
from planner.scenario.starting_state import Retained
from planner.service.mqtt.endpoint import Endpoint, make_endpoint
from planner.site.schema import Site

PATIENCE_SECONDS = 10
# MQTT marks no end to the retained messages, so a pause is taken for it.
QUIET_SECONDS = 0.5


def fetch_retained(site: Site, filters: Sequence[str]) -> Retained:
    try:
        endpoint = make_endpoint(site.mqtt, site.site, site.folder)
    except InputError as error:
        return Retained(lack=str(error))
    try:
        return Retained(_Listener(endpoint, filters).listen(), f"{endpoint} retains no message for it")
    except OSError as error:
        return Retained(lack=f"the broker {endpoint} cannot be used ({error.strerror or error})")


class _Listener:
    """It has an id of its own and no will, so a running service never notices it."""

    def __init__(self, endpoint: Endpoint, filters: Sequence[str]) -> None:
        self._endpoint, self._filters = endpoint, filters
        self._messages: dict[str, bytes] = {}
        self._heard_at: float | None = None
        self._refusal = "it closed the connection"
        version = mqtt.MQTTv5 if endpoint.protocol == "5" else mqtt.MQTTv311
        self._client = client = mqtt.Client(
            CallbackAPIVersion.VERSION2, f"plan{secrets.token_hex(8)}", protocol=version
        )
        client.on_connect, client.on_message = self._on_connect, self._on_message
        client.on_subscribe = lambda *_: self._note_time()
        if endpoint.username:
            client.username_pw_set(endpoint.username, endpoint.password)  # type: ignore[arg-type]
        if endpoint.tls:
            client.tls_set_context(endpoint.tls)

    def listen(self) -> dict[str, bytes]:
        deadline = time.monotonic() + PATIENCE_SECONDS
        self._client.connect(self._endpoint.host, self._endpoint.port, PATIENCE_SECONDS)
        try:
            while self._heard_at is None or time.monotonic() < self._heard_at + QUIET_SECONDS:
                if self._client.loop(0.05) != mqtt.MQTT_ERR_SUCCESS:
                    raise ConnectionError(self._refusal)
                if time.monotonic() > deadline:
                    raise TimeoutError("it does not answer in time")
        finally:
            self._client.disconnect()
        return self._messages

    def _on_connect(
        self, client: mqtt.Client, _data: Any, _flags: Any, reason: ReasonCode, _more: Any
    ) -> None:
        if reason.is_failure:
            self._refusal = str(reason).lower()
        else:
            client.subscribe([(topic, 0) for topic in self._filters])

    def _on_message(self, _client: Any, _data: Any, message: mqtt.MQTTMessage) -> None:
        if message.retain:
            self._messages[message.topic] = bytes(message.payload)
            self._note_time()

    def _note_time(self) -> None:
        self._heard_at = time.monotonic()
