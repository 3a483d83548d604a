"""`pump-planner demo`: the service, a broker and a simulated plant in one process."""

from typing import Annotated

import typer


def demo(
    seconds: Annotated[
        float | None,
        typer.Option(
            min=0.1, help="End this long after the first plan; by default, at Ctrl-C.", show_default=False
        ),
    ] = None,
) -> None:
    """Watch the real service plan for a simulated plant, with an embedded broker on loopback."""
    from planner.service.signals import Signals

    signals = Signals().install()
    from planner.service.demo.show import run_demo

    run_demo(signals, seconds)
