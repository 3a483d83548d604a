"""Defines `pump-planner run` and `demo`, which run the service for a real plant or a simulated one.

Both catch signals before their slow imports, so that an early signal is not fatal.
"""

from typing import Annotated, Literal

import typer

from planner.cli import options
from planner.service.signals import Signals


def run(
    site: options.SiteFile,
    log_format: Annotated[
        Literal["text", "json"] | None, typer.Option(help="Overrides logging.format of the site file.")
    ] = None,
) -> None:
    """Run the service: plan each day, publish over MQTT, and serve metrics."""
    signals = Signals().install()
    from planner.service.lifecycle import run_service

    if not run_service(site, signals, log_format):
        raise typer.Exit(options.Exit.BAD_INPUT)


def demo(
    seconds: Annotated[
        float | None, typer.Option(min=0.1, help="End this long after the first plan; by default, at Ctrl-C.")
    ] = None,
) -> None:
    """Watch the real service plan for a simulated plant, with an embedded broker on loopback."""
    signals = Signals().install()
    from planner.service.demo.run import run_demo

    run_demo(signals, seconds)
