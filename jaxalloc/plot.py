"""Pictures. Each function returns a Matplotlib figure, and saves it if given a path."""

from __future__ import annotations

import io
import itertools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxalloc._extras import optional
from jaxalloc._files import check_destination, write_atomically

if TYPE_CHECKING:
    from jaxalloc.planning.result import Design
    from jaxalloc.solution import Solution
    from jaxalloc.study.summary import Summary

__all__ = ["convergence", "design", "sensitivity", "study"]

Destination = str | os.PathLike[str] | None
_BLUE, _ORANGE, _GREY = "#1f66b0", "#d9701a", "#b5b5b5"
_MOST_POINTS, _MOST_FACTORS = 20_000, 4


def design(result: Design, path: Destination = None) -> Any:
    """The chosen candidates over each pair of the first four factors, with area as their share."""
    figure = _figure(*_design_size(result))
    _draw_design(figure, result)
    return _save(figure, path)


def sensitivity(result: Design, path: Destination = None) -> Any:
    """Each candidate's sensitivity, with the line that none exceeds at an unconstrained optimum."""
    figure = _figure(6, 3.8)
    _draw_sensitivity(figure.subplots(), result)
    return _save(figure, path)


def convergence(solution: Solution, path: Destination = None) -> Any:
    """The value, the certificate's gap and the step by update, from `solve(..., record=n)`."""
    if solution.path is None:
        raise ValueError("the solution has no path; call solve with record=<number of updates>")
    figure, trail = _figure(10.5, 3.2), solution.path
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
    return _save(figure, path)


def study(summary: Summary, path: Destination = None) -> Any:
    """Mean updates in each cell, beside the published means with two standard errors."""
    if "sizes" not in summary.config:
        figure = _figure(7, 4)
        _draw_sweep(figure.subplots(), summary)
        return _save(figure, path)
    criteria, sizes = summary.config["criteria"], summary.config["sizes"]
    figure = _figure(10, 3.2 * len(criteria))
    for axes, criterion in zip(
        figure.subplots(len(criteria), squeeze=False)[:, 0], criteria, strict=True
    ):
        for start, marker, colour in zip(
            summary.config["starts"], "so", (_ORANGE, _BLUE), strict=False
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
    return _save(figure, path)


def _overview(result: Design) -> Any:
    width, height = _design_size(result)
    figure = _figure(width + 4.6, height)
    left, right = figure.subfigures(1, 2, width_ratios=[width, 4.6])
    _draw_design(left, result)
    _draw_sensitivity(right.subplots(), result)
    return figure


def _factors(result: Design) -> list[str]:
    return list(dict.fromkeys([*result.numeric, *result.categorical]))[:_MOST_FACTORS]


def _design_size(result: Design) -> tuple[float, float]:
    pairs = max(len(_factors(result)) * (len(_factors(result)) - 1) // 2, 1)
    return (5.2, 3.8) if pairs == 1 else (9.3, 3.4 * -(-pairs // 3))


def _positions(result: Design, name: str, axis: Any) -> np.ndarray:
    """A factor's coordinates; also labels the axis."""
    axis.set_label_text(name, parse_math=False)
    if name not in result.categorical:
        return result._columns.numbers(name)
    codes, levels = result._columns.categories(name)
    axis.set_ticks(range(len(levels)), levels, parse_math=False)
    return codes


def _draw_design(figure: Any, result: Design) -> None:
    factors, amounts = _factors(result), result._amounts
    chosen, pairs = amounts > 0, list(itertools.combinations(factors, 2))
    figure.suptitle("Weights" if result.runs is None else f"{result.runs} runs")
    if not pairs:
        axes = figure.subplots()
        x = _positions(result, factors[0], axes.xaxis) if factors else np.arange(len(amounts))
        axes.plot(_thinned(x), 0 * _thinned(x), "|", color=_GREY)
        levels, which = np.unique(x[chosen], return_inverse=True)
        axes.stem(levels, np.bincount(which, amounts[chosen]), basefmt=" ")
        axes.set_ylabel("weight" if result.runs is None else "runs")
        return
    panels = figure.subplots(-(-len(pairs) // 3), min(len(pairs), 3), squeeze=False)
    for axes, (across, up) in zip(panels.flat, pairs, strict=True):
        points = np.column_stack(
            [_positions(result, across, axes.xaxis), _positions(result, up, axes.yaxis)]
        )
        axes.scatter(*np.unique(_thinned(points), axis=0).T, s=6, color=_GREY, linewidths=0)
        spots, which = np.unique(points[chosen], axis=0, return_inverse=True)
        totals = np.bincount(which.ravel(), amounts[chosen])
        axes.scatter(*spots.T, s=380 * totals / totals.max(), color=_BLUE, alpha=0.85, linewidths=0)
        for spot, total in (
            zip(spots, totals, strict=True) if result.runs and len(spots) <= 40 else ()
        ):
            axes.text(
                *spot, f"{total:.0f}", color="white", ha="center", va="center_baseline", fontsize=8
            )
        axes.margins(0.12)


def _draw_sensitivity(axes: Any, result: Design) -> None:
    amounts, factors = result._amounts, _factors(result)
    values, chosen = result._evaluate(amounts).sensitivities, amounts > 0
    values = values / (values @ amounts / amounts.sum() or 1)  # runs already made take a share
    axes.set_xlabel("candidate")
    x = _positions(result, factors[0], axes.xaxis) if len(factors) == 1 else np.arange(len(values))
    axes.plot(_thinned(x), _thinned(values), ".", color=_GREY, markersize=4, label="not chosen")
    axes.plot(x[chosen], values[chosen], "o", color=_BLUE, markersize=5, label="chosen")
    axes.axhline(1, color=_ORANGE, linewidth=1.2, label="equivalence theorem")
    axes.set(ylabel="sensitivity", ylim=(0, 1.08 * max(values.max(), 1)))
    axes.figure.suptitle("Sensitivity")
    axes.legend(loc="lower center", ncols=3, fontsize=8, columnspacing=0.8, handletextpad=0.3)


def _draw_sweep(axes: Any, summary: Summary) -> None:
    names = list(summary.records[0])
    cell, measure = (
        names[: names.index("replicates")],
        [n for n in names if n.endswith("_mean")][-1][:-5],
    )
    means, spread = (_column(summary.records, f"{measure}_{part}") for part in ("mean", "sd"))
    axes.errorbar(range(len(means)), means, spread, fmt="o", color=_BLUE)
    axes.set_xticks(
        range(len(means)),
        ["\n".join(str(r[n]) for n in cell) for r in summary.records],
        parse_math=False,
    )
    axes.set(xlabel=", ".join(cell), ylabel=f"{measure}, mean ± sd")


def _column(records: list[dict[str, Any]], name: str) -> np.ndarray:
    return np.array([record.get(name) for record in records], float)


def _thinned(array: np.ndarray) -> np.ndarray:
    if len(array) <= _MOST_POINTS:
        return array
    return array[np.random.default_rng(0).integers(len(array), size=_MOST_POINTS)]


def _figure(width: float, height: float) -> Any:
    return optional("matplotlib.figure", "Plotting").Figure(
        (width, height), dpi=110, layout="constrained"
    )


def _check_path(path: str | os.PathLike[str]) -> str:
    optional("matplotlib", "Plotting")
    return check_destination(path, (".png", ".pdf", ".svg"))


def _save(figure: Any, path: Destination) -> Any:
    if path is not None:
        figure.savefig(content := io.BytesIO(), format=_check_path(path)[1:])
        write_atomically(Path(path), content.getvalue())
    return figure
