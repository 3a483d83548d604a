"""Which MQTT topics belong to an input, and to which element."""

from collections.abc import Sequence

from planner.ingest.sources import Source

_PLACEHOLDER = "{name}"


def subscriptions(source: Source, names: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(_filter(source, name) for name in names or [""])) if source.mqtt else ()


def matches(source: Source, names: Sequence[str], topic: str) -> bool:
    return any(_fits(pattern, topic) for pattern in subscriptions(source, names))


def elements_of(source: Source, names: Sequence[str], topic: str) -> tuple[str, ...]:
    """The elements that the topic itself names."""
    if _PLACEHOLDER in (source.mqtt or ""):
        return tuple(name for name in names if _fits(_filter(source, name), topic))
    if not {"+", "#"} & set((source.mqtt or "").split("/")):
        return ()
    return tuple(name for name in names if f"/{source.columns.get(name, name)}/" in f"/{topic}/")


def _filter(source: Source, name: str) -> str:
    # A name must not widen the subscription.
    tag = source.columns.get(name, name).translate(str.maketrans("+#\0", "___"))
    return (source.mqtt or "").replace(_PLACEHOLDER, tag)


def _fits(pattern: str, topic: str) -> bool:
    from paho.mqtt.client import topic_matches_sub  # slow to import, and files need none of it

    return topic_matches_sub(pattern, topic)
