"""Tells which MQTT topics belong to an input, and to which of its elements."""

from collections.abc import Sequence
from urllib.parse import quote

from planner.ingest.sources import Source

_PLACEHOLDER = "{name}"


def subscriptions(source: Source, names: Sequence[str]) -> tuple[str, ...]:
    """Return the topic filters that bring an input's messages, with each name in place of {name}."""
    return tuple(dict.fromkeys(_filter(source, name) for name in names or [""])) if source.mqtt else ()


def matches(source: Source, names: Sequence[str], topic: str) -> bool:
    """Tell whether a topic belongs to an input."""
    return any(_fits(pattern, topic) for pattern in subscriptions(source, names))


def elements_of(source: Source, names: Sequence[str], topic: str) -> tuple[str, ...]:
    """Return the elements that the topic itself names, in place of {name} or of a wildcard."""
    if _PLACEHOLDER in (source.mqtt or ""):
        return tuple(name for name in names if _fits(_filter(source, name), topic))
    if not has_wildcard(source):
        return ()
    return tuple(name for name in names if f"/{_levels(source, name)}/" in f"/{topic}/")


def has_wildcard(source: Source) -> bool:
    """Tell whether a source's topic has + or #, and so may also bring the messages of other things."""
    return "+" in (source.mqtt or "") or "#" in (source.mqtt or "")


def wild_levels(source: Source, topic: str) -> list[str]:
    """Return the levels of a topic that stand where the source's has + or #."""
    pattern, levels = (source.mqtt or "").split("/"), topic.split("/")
    single = [level for wanted, level in zip(pattern, levels, strict=False) if wanted == "+"]
    return single + (levels[len(pattern) - 1 :] if pattern[-1] == "#" else [])


def topic_level(name: str) -> str:
    """Return a name as one level of a topic. What has a meaning there is percent-encoded, as in a URL."""
    return "".join(
        quote(char, safe="") if char in "/+#%$" or not char.isprintable() else char for char in name
    )


def _levels(source: Source, name: str) -> str:
    """Return what stands for an element in a topic: its entry in `columns` as it is, or else its name."""
    return source.columns.get(name, topic_level(name))


def _filter(source: Source, name: str) -> str:
    """Return the topic filter of one element. A wildcard in its name must not widen the subscription."""
    tag = _levels(source, name).translate(str.maketrans("+#\0", "___"))
    return (source.mqtt or "").replace(_PLACEHOLDER, tag)


def _fits(pattern: str, topic: str) -> bool:
    """Tell whether a topic passes a filter, by MQTT's rules."""
    from paho.mqtt.client import topic_matches_sub  # slow to import, and files need none of it

    return topic_matches_sub(pattern, topic)
