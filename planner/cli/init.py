"""Defines `pump-planner init`, which writes a site file and inputs to edit."""

import os
import shlex
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from string import Template
from typing import Annotated

import typer

from planner.model.errors import InputError, explain_os_error

TEMPLATES = Path(__file__).with_name("templates")


def init(
    where: Annotated[
        Path, typer.Argument(metavar="[FOLDER]", help="Where to write; here by default.", show_default=False)
    ] = Path(),
    model: Annotated[
        Path | None,
        typer.Option("--model", metavar="FILE.inp", help="Start from this EPANET model, which is copied."),
    ] = None,
) -> None:
    """Write a commented site file and sample inputs to edit."""
    if where.suffix.lower() == ".inp" and os.path.isfile(where):  # noqa: PTH113 - never raises
        raise InputError(f"{where}: this is a model; write init FOLDER --model {shlex.quote(str(where))}")
    site = where if where.suffix in (".yaml", ".yml") else where / "site.yaml"
    if model:
        _init_from_model(site, model)
    else:
        targets = {"site.yaml": site} | {name: site.with_name(name) for name in ("demand.csv", "tariff.csv")}
        _write({path: (TEMPLATES / name).read_bytes() for name, path in targets.items()})
    quoted = shlex.quote(str(site))
    lead = "Next" if model else "Edit them, then"
    print(f"\n{lead} run:\n  pump-planner check {quoted}\n  pump-planner plan {quoted}")


def _init_from_model(site: Path, model: Path) -> None:
    """Write a model's site file, its copy and, if it has no prices, a tariff. Then say what was found."""
    from planner.hydraulics.network import read_model
    from planner.reports.columns import terminal_width, wrap
    from planner.reports.first_site import findings, site_parts
    from planner.scenario.first_limits import first_limits
    from planner.site.model_keys import unplannable

    network = read_model(model)
    if causes := [f"{model} {cause}" for cause in unplannable(network)]:
        raise InputError(*causes)
    limits = first_limits(network)
    copy = site.with_name(model.name if model.suffix.lower() == ".inp" else f"{model.name}.inp")
    template = Template((TEMPLATES / "model-site.yaml").read_text(encoding="utf-8"))
    files = {site: template.substitute(site_parts(limits, copy.name)).encode()}
    if not (os.path.exists(copy) and copy.samefile(model)):  # noqa: PTH110 - never raises
        with explain_os_error(f"{model}: cannot be copied"):
            files[copy] = model.read_bytes()
    if not network.has_prices:
        files[site.with_name("tariff.csv")] = (TEMPLATES / "tariff.csv").read_bytes()
    _write(files)
    for finding in findings(limits):
        print("", *wrap(finding, terminal_width(), 0), sep="\n")


def _write(files: Mapping[Path, bytes]) -> None:
    """Write all of these new files, which share a folder, or none."""
    if taken := [path for path in files if os.path.lexists(path)]:
        raise InputError(
            *(f"{path}: exists already, so nothing was written; name another folder" for path in taken)
        )
    folder = next(iter(files)).parent
    with explain_os_error(f"{folder}: cannot be made a folder"):
        folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as undo:
        for path, content in files.items():
            with explain_os_error(f"{path}: cannot be written"), path.open("xb") as file:
                undo.callback(path.unlink)
                file.write(content)
        undo.pop_all()
    print(*(f"Wrote {path}" for path in files), sep="\n")
