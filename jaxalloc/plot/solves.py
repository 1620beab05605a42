"""Pictures of the solver at work: one solve's path, and a study's summary."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxalloc._typing import Figure, PathLike
from jaxalloc.plot.canvas import BLUE, ORANGE, new_figure, save

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxalloc.solution import Solution
    from jaxalloc.study.engine.tally import Record
    from jaxalloc.study.summary import Summary


def convergence(solution: Solution, path: PathLike | None = None) -> Figure:
    """The value, the certificate's gap and the step by update, from `solve(..., record=n)`."""
    if solution.path is None:
        raise ValueError("the solution has no path; call solve with record=<number of updates>")
    figure = new_figure(10.5, 3.2)
    trail = solution.path
    curves = {
        "criterion value": trail.value,
        "1 − efficiency bound": 1 - np.asarray(trail.efficiency_bound),
        "largest change in a weight": trail.step,
    }
    for axes, (label, values) in zip(figure.subplots(1, 3), curves.items(), strict=True):
        for run in np.asarray(values).reshape(-1, values.shape[-1])[:50]:
            (updates,) = np.nonzero(np.isfinite(run))
            marker = "." if len(updates) < 40 else None
            axes.plot(updates, run[updates], marker=marker, linewidth=1.2)
        axes.set(xlabel="update", title=label, yscale="linear" if values is trail.value else "log")
    return save(figure, path)


def study(summary: Summary, path: PathLike | None = None) -> Figure:
    """Mean updates in each cell, beside the published means with two standard errors."""
    if "sizes" not in summary.config:
        figure = new_figure(7, 4)
        _draw_sweep(figure.subplots(), summary)
        return save(figure, path)
    criteria = summary.config["criteria"]
    figure = new_figure(10, 3.2 * len(criteria))
    panels = figure.subplots(len(criteria), squeeze=False)[:, 0]
    for axes, criterion in zip(panels, criteria, strict=True):
        _draw_criterion(axes, summary, criterion)
    handles, labels = panels[-1].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper right", ncols=3, frameon=False)
    return save(figure, path)


def _draw_criterion(axes: Axes, summary: Summary, criterion: str) -> None:
    records = [record for record in summary.records if record["criterion"] == criterion]
    for start, marker, colour in zip(summary.config["starts"], "so", (ORANGE, BLUE), strict=False):
        cells = [record for record in records if record["start"] == start]
        means = _column(cells, "iterations_mean")
        axes.plot(means, marker, color=colour, markersize=5, label=f"{start} start")
    places = range(len(cells))
    if np.isfinite(means := _column(cells, "published_mean")).any():
        errors = 2 * _column(cells, "published_sd") / 50**0.5
        label = "published, ± 2 s.e."
        axes.errorbar(places, means, errors, fmt="_k", markersize=12, linewidth=1, label=label)
    axes.set_xticks(places, [f"{k}\n{p}" for k, p in summary.config["sizes"]])
    axes.set_title(f"{criterion}-optimality")
    axes.set(xlabel="k (above) and p", ylabel="mean updates", ylim=0)


def _draw_sweep(axes: Axes, summary: Summary) -> None:
    names = list(summary.records[0])
    cell = names[: names.index("replicates")]
    measure = [name for name in names if name.endswith("_mean")][-1].removesuffix("_mean")
    means, spread = (_column(summary.records, f"{measure}_{part}") for part in ("mean", "sd"))
    axes.errorbar(range(len(means)), means, spread, fmt="o", color=BLUE)
    labels = ["\n".join(str(record[name]) for name in cell) for record in summary.records]
    axes.set_xticks(range(len(means)), labels, parse_math=False)
    axes.set(xlabel=", ".join(cell), ylabel=f"{measure}, mean ± sd")


def _column(records: list[Record], name: str) -> np.ndarray:
    return np.array([record.get(name) for record in records], float)
