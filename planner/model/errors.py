"""Defines the errors that a caller can cause. Any other exception is a bug."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The input or the usage is bad. Each message names the place, the cause and, where known, the remedy."""

    def __init__(self, *messages: str) -> None:
        super().__init__("\n".join(messages))
        self.messages = messages


class UnsupportedError(InputError):
    """The solver that was asked for cannot hold a rule of this problem."""


@contextmanager
def collect_faults(faults: list[str]) -> Iterator[None]:
    """Add the messages of an InputError to `faults` and go on after the block, so that all show at once."""
    try:
        yield
    except InputError as error:
        faults += error.messages


@contextmanager
def explain_os_error(message: str) -> Iterator[None]:
    """Turn an OSError into an InputError that gives this message, and then the system's reason."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{message}: {error.strerror}") from None
