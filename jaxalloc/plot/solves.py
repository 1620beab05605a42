"""Pictures of the solver at work: one solve's path, and a study's summary."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxalloc._typing import Figure, PathLike
from jaxalloc.plot.canvas import BLUE, ORANGE, new_figure, save

if TYPE_CHECKING:
    from jaxalloc.solution import Solution
    from jaxalloc.study.summary import Summary


def convergence(solution: Solution, path: PathLike | None = None) -> Figure:
    """The value, the certificate's gap and the step by update, from `solve(..., record=n)`."""
    if solution.path is None:
        raise ValueError("the solution has no path; call solve with record=<number of updates>")
    figure, trail = new_figure(10.5, 3.2), solution.path
    curves = {
        "criterion value": trail.value,
        "1 − efficiency bound": 1 - np.asarray(trail.efficiency_bound),
        "largest change in a weight": trail.step,
    }
    for axes, (label, values) in zip(figure.subplots(1, 3), curves.items(), strict=True):
        for run in np.asarray(values).reshape(-1, values.shape[-1])[:50]:
            (updates,) = np.nonzero(np.isfinite(run))
            axes.plot(
                updates, run[updates], marker="." if len(updates) < 40 else None, linewidth=1.2
            )
        axes.set(xlabel="update", title=label, yscale="linear" if values is trail.value else "log")
    return save(figure, path)


def study(summary: Summary, path: PathLike | None = None) -> Figure:
    """Mean updates in each cell, beside the published means with two standard errors."""
    if "sizes" not in summary.config:
        figure = new_figure(7, 4)
        _draw_sweep(figure.subplots(), summary)
        return save(figure, path)
    criteria, sizes = summary.config["criteria"], summary.config["sizes"]
    figure = new_figure(10, 3.2 * len(criteria))
    for axes, criterion in zip(
        figure.subplots(len(criteria), squeeze=False)[:, 0], criteria, strict=True
    ):
        for start, marker, colour in zip(
            summary.config["starts"], "so", (ORANGE, BLUE), strict=False
        ):
            cells = [
                r for r in summary.records if (r["criterion"], r["start"]) == (criterion, start)
            ]
            axes.plot(
                _column(cells, "iterations_mean"),
                marker,
                color=colour,
                markersize=5,
                label=f"{start} start",
            )
        if np.isfinite(means := _column(cells, "published_mean")).any():
            errors = 2 * _column(cells, "published_sd") / 50**0.5
            axes.errorbar(
                range(len(sizes)),
                means,
                errors,
                fmt="_",
                color="black",
                markersize=12,
                linewidth=1,
                label="published, ± 2 s.e.",
            )
        axes.set_xticks(range(len(sizes)), [f"{k}\n{p}" for k, p in sizes])
        axes.set(
            title=f"{criterion}-optimality", xlabel="k (above) and p", ylabel="mean updates", ylim=0
        )
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False
    )
    return save(figure, path)


def _draw_sweep(axes: Any, summary: Summary) -> None:
    names = list(summary.records[0])
    cell, measure = (
        names[: names.index("replicates")],
        [n for n in names if n.endswith("_mean")][-1][:-5],
    )
    means, spread = (_column(summary.records, f"{measure}_{part}") for part in ("mean", "sd"))
    axes.errorbar(range(len(means)), means, spread, fmt="o", color=BLUE)
    axes.set_xticks(
        range(len(means)),
        ["\n".join(str(r[n]) for n in cell) for r in summary.records],
        parse_math=False,
    )
    axes.set(xlabel=", ".join(cell), ylabel=f"{measure}, mean ± sd")


def _column(records: list[dict[str, Any]], name: str) -> np.ndarray:
    return np.array([record.get(name) for record in records], float)
