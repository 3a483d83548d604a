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
    wanted, levels = pattern.split("/"), topic.split("/")
    if wanted[-1] == "#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(a in ("+", b) for a, b in zip(wanted, levels, strict=True))
