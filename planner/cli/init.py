"""Defines `pump-planner init`, which writes a site file and inputs to edit."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from planner.cli import options
from planner.model.errors import InputError, explain_os_error

TEMPLATES = Path(__file__).with_name("templates")


def init(
    where: Annotated[
        Path, typer.Argument(metavar="[FOLDER]", help="Where to write; here by default.", show_default=False)
    ] = Path(),
) -> None:
    """Write a commented site file and sample inputs to edit."""
    site = where if where.suffix in (".yaml", ".yml") else where / "site.yaml"
    targets = {"site.yaml": site} | {name: site.with_name(name) for name in ("demand.csv", "tariff.csv")}
    if taken := [path for path in targets.values() if os.path.lexists(path)]:
        raise InputError(
            *(f"{path}: exists already, so nothing was written; name another folder" for path in taken)
        )
    with explain_os_error(f"{site.parent}: cannot be made a folder"):
        site.parent.mkdir(parents=True, exist_ok=True)
    for name, path in targets.items():
        options.write_text(path, (TEMPLATES / name).read_text(encoding="utf-8"))
        print(f"Wrote {path}")
    quoted = shlex.quote(str(site))
    print(f"\nEdit them, then run:\n  pump-planner check {quoted}\n  pump-planner plan {quoted}")
