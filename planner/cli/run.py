"""`pump-planner run`: the service."""

from enum import StrEnum
from typing import Annotated

import typer

from planner.cli.options import Exit, SiteArgument


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


def run(
    site: SiteArgument,
    log_format: Annotated[
        LogFormat | None, typer.Option(help="Overrides logging.format of the site file.", show_default=False)
    ] = None,
) -> None:
    """Run the service: plan each day, publish over MQTT, and serve metrics."""
    from planner.service.signals import Signals

    signals = Signals().install()  # before the slow imports, so that an early signal is not fatal
    from planner.service.lifecycle import open_service

    service = open_service(site, signals, log_format)
    if service is None:
        raise typer.Exit(Exit.BAD_INPUT)
    service.run()
    service.leave()
