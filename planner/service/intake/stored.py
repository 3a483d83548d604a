"""Writes what an input holds as a document for the store."""

import hashlib
import json
from datetime import datetime
from typing import Any

from planner.service.store.documents import write_time

DIGEST_DIGITS = 16


def digest(data: bytes) -> str:
    """Return a short fingerprint of data. The store keeps these, so the recipe must not change."""
    return hashlib.sha256(data).hexdigest()[:DIGEST_DIGITS]


def document_of(settings: str, updated: datetime | None, data: dict[str, Any]) -> str:
    """Return an input's document. `settings` is a digest of those under which the data was read."""
    return json.dumps({"settings": settings, "updated": updated, "data": data}, default=write_time)
