"""Puts into words why a broker did not take a message or a subscription, and what to do about it."""

from typing import NamedTuple

from paho.mqtt.reasoncodes import ReasonCode

from planner.service.mqtt.queues import OutgoingMessage
from planner.service.mqtt.topics import PLANS
from planner.service.payloads import GZIP_MAGIC

NEEDS = "the service needs retained messages and QoS 1"
# Reason codes of MQTT 5.
NOT_AUTHORIZED = 135
PACKET_TOO_LARGE = 149
QUOTA_EXCEEDED = 151
FEATURE_MISSING = (154, 155)  # retained messages, and QoS 1
# These end a connection whatever was sent on it.
_UNPROVOKED = (
    "Normal disconnection",
    "Server busy",
    "Server shutting down",
    "Keep alive timeout",
    "Session taken over",
    "Message rate too high",
    "Administrative action",
    "Use another server",
    "Server moved",
    "Connection rate exceeded",
    "Maximum connect time",
)


class Refusal(NamedTuple):
    """A Refusal is why a publish failed: its label in the metrics, and the cause with its remedy."""

    kind: str
    text: str


def may_be_provoked(reason: ReasonCode) -> bool:
    """Return whether the reason of a DISCONNECT can lie in a topic or a payload that was sent."""
    return str(reason) not in _UNPROVOKED


def too_large(message: OutgoingMessage, limit_bytes: int | None = None) -> Refusal:
    """Return the refusal of a message that is known to be over the broker's limit."""
    limit = f"the broker's limit of {limit_bytes}" if limit_bytes else "the broker's limit"
    cause = f"it is too large: {len(message.payload)} bytes exceed {limit}"
    return Refusal("too_large", f"{cause}; {_size_remedy(message)}")


def stated(message: OutgoingMessage, reason: ReasonCode, words: str) -> Refusal:
    """Return the refusal for which the broker gave a reason code. `words` are the code and its comment."""
    if reason.value == PACKET_TOO_LARGE:
        return too_large(message)
    if reason.value == NOT_AUTHORIZED:
        return Refusal("denied", f"the broker denied it ({words}); check its ACL")
    remedy = NEEDS if reason.value in FEATURE_MISSING else "see its log"
    if reason.value == QUOTA_EXCEEDED:
        remedy = "check its quotas"
        if message.is_bulky:
            remedy += f". If {len(message.payload)} bytes are over one, {_size_remedy(message)}"
    return Refusal("refused", f"the broker refused it ({words}); {remedy}")


def hung_up(message: OutgoingMessage) -> Refusal:
    """Return the refusal of a message on which the broker hangs up, with each cause that it may have."""
    advice = f"check that its ACL lets the service write the topic{_size_advice(message)}"
    return Refusal("refused", f"the broker hangs up on it, and gives no reason; {advice}")


def not_shown(message: OutgoingMessage, *, is_subscribed: bool) -> Refusal:
    """Return the refusal of a message that was acknowledged but has not come back, with each likely cause."""
    if is_subscribed:
        cause = "does not send it back; check that it retains messages,"
        cause += f" and that its ACL lets the service write and read the topic{_size_advice(message)}"
    else:
        cause = "refuses the subscription that would show it; let its ACL allow reading the topic"
    way_out = "If the service is not meant to read it, set mqtt.read_back: false"
    return Refusal("refused", f"the broker acknowledged it but {cause}. {way_out}")


def of_subscription(reason: ReasonCode, words: str) -> str:
    """Return why a subscription was refused. MQTT 3.1.1 has one code for all causes."""
    remedies = {NOT_AUTHORIZED: "its ACL", QUOTA_EXCEEDED: "its limit on subscriptions"}
    return f"{words}; check {remedies.get(reason.value, ' and '.join(remedies.values()))}"


def _size_advice(message: OutgoingMessage) -> str:
    """Return a further sentence on the size, for a message that is large enough to be refused for it."""
    if not (message.is_bulky or message.topic.startswith(PLANS)):
        return ""
    return f". If {len(message.payload)} bytes are over its limit on size, {_size_remedy(message)}"


def _size_remedy(message: OutgoingMessage) -> str:
    if not message.topic.startswith(PLANS):
        return "raise that limit"
    packing = "" if message.payload.startswith(GZIP_MAGIC) else "set mqtt.plan_encoding: gzip, "
    return f"raise that limit, {packing}or give the plant the small topics of mqtt.schedules: true"
