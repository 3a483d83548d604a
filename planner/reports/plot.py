"""Defines the file formats and the style that all plots share.

Importing matplotlib takes long, so that waits until something is drawn.
"""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from planner.model.errors import InputError, explain_os_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from planner.reports.view import PlanView

_FORMATS = (".png", ".svg", ".pdf")
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # names and currencies may hold dollar signs
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titlepad": 4,
    "axes.edgecolor": "#9aa4af",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-6, 9),
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "savefig.dpi": 130,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
}


def write_plot(view: "PlanView", path: Path) -> None:
    """Write a plan's plot: prices, station states, flows, and each reservoir in its corridor."""
    from planner.reports.plan_plot import draw_plan

    with plot_style():
        save_figure(draw_plan(view), path)


def check_plot_path(path: Path) -> None:
    """Raise InputError if no plot can go to this path, so that it is refused before a long search."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a plot's file name must end in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise InputError(f"{path}: cannot write the plot: there is no folder {path.parent}")


@contextmanager
def plot_style() -> Iterator[None]:
    """Apply the project's look while a plot is drawn, whatever the user's matplotlibrc says."""
    from matplotlib import style

    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # Such a letter is drawn as a box. In SVG it stays text, for the viewer's fonts to draw.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


def save_figure(figure: "Figure", path: Path) -> None:
    """Write a figure in the format that the path's suffix names."""
    check_plot_path(path)
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix.lower().removeprefix("."))
    with explain_os_error(f"{path}: cannot write the plot"):
        path.write_bytes(picture.getvalue())
