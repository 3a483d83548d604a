"""Sets limits on input, far above real use. Past them it is refused before any costly work."""

from planner.model.errors import InputError

MEGABYTE = 2**20
FILE_BYTES = 64 * MEGABYTE
SERIES_PAYLOAD_BYTES = 4 * MEGABYTE
READING_PAYLOAD_BYTES = MEGABYTE // 4
JSON_BYTES = 32 * MEGABYTE
UNPACKED_BYTES = 128 * MEGABYTE
LINES = 2_000_000
LINE_CHARACTERS = 100_000
COLUMNS = 2_000
CELLS = 20_000_000
NESTING = 32
FILES = 10_000


def enforce(origin: str, amount: int, limit: int, what: str) -> None:
    """Raise InputError if the amount is over the limit. `what` names its unit."""
    if amount > limit:
        raise InputError(f"{origin}: over the limit of {limit:,} {what}")
