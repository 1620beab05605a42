"""Figures, their colours, and their files."""

import io
from pathlib import Path

from jaxalloc._extras import optional
from jaxalloc._files import check_destination, write_atomically
from jaxalloc._typing import Figure, PathLike

BLUE, ORANGE, GREY = "#1f66b0", "#d9701a", "#b5b5b5"


def new_figure(width: float, height: float) -> Figure:
    module = optional("matplotlib.figure", "Plotting")
    return module.Figure((width, height), dpi=110, layout="constrained")


def check_path(path: PathLike) -> str:
    optional("matplotlib", "Plotting")
    return check_destination(path, (".png", ".pdf", ".svg"))


def save(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        content = io.BytesIO()
        figure.savefig(content, format=check_path(path)[1:])
        write_atomically(Path(path), content.getvalue())
    return figure
