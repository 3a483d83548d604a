"""What all inputs share."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from planner.ingest.sources import Source
from planner.ingest.topics import matches, subscriptions
from planner.service.mqtt.inbox import Inbox, Message, Rate

# These say where data comes from or how it is judged. The others change what it means.
_NEUTRAL_KEYS = {"mqtt", "max_gap_minutes", "max_age_minutes", "frozen_after_minutes", "max_change_m3h"}


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


class HeldInput(ABC):
    """`key` is its place in the site file; `name` is its label in the metrics."""

    qos: int

    def __init__(self, key: str, name: str, source: Source, names: Sequence[str], rate: Rate) -> None:
        self.key, self.name, self.source, self.names = key, name, source, tuple(names)
        self.inbox = Inbox(rate)
        self.updated: datetime | None = None
        self.unsaved = False
        self.complaints: Sequence[str] = ()
        self._context: tuple[str, ...] = ()

    @property
    def subscriptions(self) -> list[tuple[str, int]]:
        return (
            [(topic, self.qos) for topic in subscriptions(self.source, self.names)]
            if self.source.mqtt
            else []
        )

    def takes(self, topic: str) -> bool:
        return bool(self.source.mqtt) and matches(self.source, self.names, topic)

    def dump(self) -> str:
        self.unsaved = False
        updated = self.updated and self.updated.isoformat()
        return json.dumps({"settings": self._settings(), "updated": updated, "data": self._to_dict()})

    def restore(self, document: str) -> bool:
        """Data that was read under other settings, such as another unit, is not taken."""
        stored = json.loads(document)
        if stored["settings"] != self._settings():
            return False
        self.updated = stored["updated"] and datetime.fromisoformat(stored["updated"])
        self._from_dict(stored["data"])
        return True

    def _settings(self) -> str:
        keys = self.source.model_dump(mode="json", exclude_defaults=True, exclude=_NEUTRAL_KEYS)
        return digest(json.dumps([keys, self._context], sort_keys=True).encode())

    @abstractmethod
    def read(self, message: Message, now: datetime) -> Sequence[str]:
        """Take what is good in a message, and say what was refused."""

    @abstractmethod
    def poll(self, now: datetime) -> Sequence[str]:
        """The same for its files. A fault is told once."""

    @abstractmethod
    def _to_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def _from_dict(self, stored: dict[str, Any]) -> None: ...
