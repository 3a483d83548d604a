"""The `pump-planner` command. Each file holds one command, and imports what is slow only when it runs."""

from planner.cli.app import main

__all__ = ["main"]
