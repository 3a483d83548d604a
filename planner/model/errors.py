"""Defines the errors that a caller can cause. Any other exception is a bug."""


class InputError(ValueError):
    """The input or the usage is bad. Each message names the place, the cause and, where known, the remedy."""

    def __init__(self, *messages: str) -> None:
        super().__init__("\n".join(messages))
        self.messages = messages


class UnsupportedError(InputError):
    """The solver that was asked for cannot hold a rule of this problem."""
