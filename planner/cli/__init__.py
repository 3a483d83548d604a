"""Defines the `pump-planner` command. `app` lists the commands, whose docstrings are their help.

Each command imports what is slow only when it runs, so that `--help` and the others start quickly.
"""

from planner.cli.app import main

__all__ = ["main"]
