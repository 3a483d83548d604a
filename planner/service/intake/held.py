"""The base of all inputs that the service holds."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from planner.ingest.sources import Source
from planner.ingest.topics import matches, subscriptions
from planner.service.mqtt.inbox import Inbox, Message, Rate
from planner.service.store.documents import write_time

DIGEST_DIGITS = 16
# These keys of an input say where data comes from or how it is judged. Others change what it means.
_NEUTRAL_KEYS = {"mqtt", "max_gap_minutes", "max_age_minutes", "frozen_after_minutes", "max_change_m3h"}


def digest(data: bytes) -> str:
    """Return a short fingerprint of data. The store keeps these, so the recipe must not change."""
    return hashlib.sha256(data).hexdigest()[:DIGEST_DIGITS]


class HeldInput(ABC):
    """A HeldInput is the latest good data of one input, from its messages or its files.

    `key` is its place in the site file and in the store, `name` its label in the metrics, and `names` are
    the elements that it reports on.
    """

    qos: int  # of its subscriptions
    _site_settings: tuple[str, ...] = ()  # what else decides the meaning of its data

    def __init__(self, key: str, name: str, source: Source, names: Sequence[str], rate: Rate) -> None:
        self.key, self.name, self.source, self.names = key, name, source, tuple(names)
        self.inbox = Inbox(rate)
        self.updated: datetime | None = None  # when good data last came
        self.unsaved = False
        self.complaints: Sequence[str] = ()  # about the latest data
        self.topic_filters = subscriptions(source, self.names) if source.mqtt else []

    def takes(self, topic: str) -> bool:
        """Return whether a message on this topic is for this input."""
        return bool(self.source.mqtt) and matches(self.source, self.names, topic)

    def dump(self) -> str:
        """Return the document that the store keeps, and count it as saved."""
        self.unsaved = False
        document = {"settings": self._settings(), "updated": self.updated, "data": self._to_dict()}
        return json.dumps(document, default=write_time)

    def restore(self, document: str) -> bool:
        """Take up a document, and return True, unless it was read under other settings, such as a unit."""
        stored = json.loads(document)
        if stored["settings"] != self._settings():
            return False
        self.updated = stored["updated"] and datetime.fromisoformat(stored["updated"])
        self._from_dict(stored["data"])
        return True

    def _settings(self) -> str:
        """Return a digest of the settings that decide what the data means."""
        keys = self.source.model_dump(mode="json", exclude_defaults=True, exclude=_NEUTRAL_KEYS)
        return digest(json.dumps([keys, self._site_settings], sort_keys=True).encode())

    @abstractmethod
    def read(self, message: Message, now: datetime) -> Sequence[str]:
        """Take what is good in a message, and return the causes for what was refused."""

    @abstractmethod
    def poll(self, now: datetime) -> Sequence[str]:
        """Take what is new and good in the files, and return the faults that were not yet told."""

    @abstractmethod
    def _to_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def _from_dict(self, stored: dict[str, Any]) -> None: ...
