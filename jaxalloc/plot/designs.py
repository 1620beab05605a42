"""Pictures of a design from a table: where its runs are, and where one more would tell most."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from jaxalloc._typing import Figure, PathLike
from jaxalloc.planning.result import Design, workings_of
from jaxalloc.plot.canvas import BLUE, GREY, ORANGE, new_figure, save

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import FigureBase

_MOST_POINTS, _MOST_FACTORS, _MOST_LABELS = 20_000, 4, 60
_TOUCHING = 0.07  # of an axis: settings closer than this would overprint, and share one spot
_AREA = 380  # of the largest spot, in square points
_LEAST_AREA = 110  # that holds a count


def design(result: Design, path: PathLike | None = None) -> Figure:
    """The chosen candidates over each pair of the first four factors, with area as their share."""
    figure = new_figure(*_design_size(result))
    _draw_design(figure, result)
    return save(figure, path)


def sensitivity(result: Design, path: PathLike | None = None) -> Figure:
    """Each candidate's sensitivity: how much it would add, against the design's average run."""
    figure = new_figure(6, 3.8)
    _draw_sensitivity(figure.subplots(), result)
    return save(figure, path)


def overview(result: Design, path: PathLike) -> Figure:
    """Both pictures, side by side."""
    width, height = _design_size(result)
    figure = new_figure(width + 4.6, height)
    places = figure.add_gridspec(1, 2, width_ratios=[width, 4.6])
    left, right = figure.add_subfigure(places[0]), figure.add_subfigure(places[1])
    _draw_design(left, result)
    _draw_sensitivity(right.subplots(), result)
    return save(figure, path)


def _factors(result: Design) -> list[str]:
    return list(dict.fromkeys([*result.numeric, *result.categorical]))


def _pairs(result: Design) -> list[tuple[str, str]]:
    return list(itertools.combinations(_factors(result)[:_MOST_FACTORS], 2))


def _design_size(result: Design) -> tuple[float, float]:
    pairs = len(_pairs(result))
    return (5.2, 3.8) if pairs <= 1 else (9.3, 3.4 * (pairs // 3))


def _positions(result: Design, name: str, axis: Axis) -> np.ndarray:
    """A factor's coordinates; also labels the axis."""
    table = workings_of(result).table.candidates
    if name not in result.categorical:
        unit = table.scale(name).description
        axis.set_label_text(f"{name} ({unit})" if unit else name, parse_math=False)
        return table.numbers(name)
    codes, levels = table.categories(name)
    axis.set_label_text(name, parse_math=False)
    axis.set_ticks(range(len(levels)), levels, parse_math=False)
    return codes


def _draw_design(figure: FigureBase, result: Design) -> None:
    factors, pairs = _factors(result), _pairs(result)
    amounts = workings_of(result).amounts
    title = "Weights" if result.runs is None else f"{result.runs} runs"
    if len(factors) > _MOST_FACTORS:
        title += f", over the first {_MOST_FACTORS} of the {len(factors)} factors"
    figure.suptitle(title)
    if not pairs:
        axes = figure.subplots()
        x = _positions(result, factors[0], axes.xaxis) if factors else _row_numbers(result, axes)
        axes.plot(_thinned(x), np.zeros_like(_thinned(x)), "|", color=GREY)
        levels, which = np.unique(x[amounts > 0], return_inverse=True)
        axes.stem(levels, np.bincount(which, amounts[amounts > 0]), basefmt=" ")
        axes.set_ylabel("weight" if result.runs is None else "runs")
        axes.locator_params("y", integer=result.runs is not None)
        return
    panels = figure.subplots(max(len(pairs) // 3, 1), min(len(pairs), 3), squeeze=False)
    for axes, (across, up) in zip(panels.flat, pairs, strict=True):
        points = [_positions(result, across, axes.xaxis), _positions(result, up, axes.yaxis)]
        _draw_pair(axes, np.column_stack(points), amounts, counted=result.runs is not None)


def _draw_pair(axes: Axes, points: np.ndarray, amounts: np.ndarray, counted: bool) -> None:
    listed = np.unique(_thinned(points), axis=0)
    axes.scatter(listed[:, 0], listed[:, 1], s=6, color=GREY, linewidths=0)
    spots, which = np.unique(points[amounts > 0], axis=0, return_inverse=True)
    totals = np.bincount(which.ravel(), amounts[amounts > 0])
    labelled = counted and len(spots) <= _MOST_LABELS
    if labelled:
        spots, totals = _gathered(spots, totals, _TOUCHING * np.ptp(points, axis=0))
    areas = np.maximum(_AREA * totals / totals.max(), _LEAST_AREA if labelled else 0)
    axes.scatter(spots[:, 0], spots[:, 1], s=areas, color=BLUE, alpha=0.85, linewidths=0)
    for (x, y), total in zip(spots, totals, strict=True) if labelled else ():
        axes.text(x, y, f"{total:.0f}", color="white", ha="center", va="center_baseline", size=8)
    axes.margins(0.12)


def _gathered(spots: np.ndarray, totals: np.ndarray, reach: np.ndarray) -> list[np.ndarray]:
    """Each spot takes in the smaller ones within its reach."""
    left = np.ones(len(spots), bool)
    kept = []
    for index in np.argsort(-totals):
        if left[index]:
            near = left & (np.abs(spots - spots[index]) <= reach).all(1)
            kept.append((np.average(spots[near], 0, totals[near]), totals[near].sum()))
            left &= ~near
    return [np.array(part) for part in zip(*kept, strict=True)]


def _row_numbers(result: Design, axes: Axes) -> np.ndarray:
    index = workings_of(result).table.candidates.frame.index
    axes.set_xlabel("row")
    axes.locator_params("x", integer=True)
    return index.to_numpy() if index.dtype.kind in "iu" else np.arange(len(index))


def _draw_sensitivity(axes: Axes, result: Design) -> None:
    workings = workings_of(result)
    amounts = workings.amounts
    chosen = amounts > 0
    values = workings.sensitivities()
    values = values / (values @ amounts / amounts.sum() or 1)  # runs already made take a share
    factors = _factors(result)
    alone = len(factors) == 1
    x = _positions(result, factors[0], axes.xaxis) if alone else _row_numbers(result, axes)
    if alone and result.numeric:
        order = np.sort(_thinned(np.arange(len(x))))
        order = order[np.argsort(x[order])]
        axes.plot(x[order], values[order], color=GREY, label="all candidates")
    else:
        axes.plot(_thinned(x), _thinned(values), ".", color=GREY, ms=4, label="not chosen")
    axes.plot(x[chosen], values[chosen], "o", color=BLUE, markersize=5, label="chosen")
    # Under limits, or for the worst of several criteria, the optimum may rise above the line.
    smooth = result.criterion not in ("E", "G") and not workings.table.response.draws.worst
    if result.runs is None and smooth and not workings.usage:
        axes.axhline(1, color=ORANGE, linewidth=1.2, label="optimal if none is above")
    axes.set(ylabel="gain, against the average run", ylim=(0, 1.08 * max(values.max(), 1)))
    axes.figure.suptitle("Sensitivity" if result.runs is None else "Where one more run tells most")
    axes.legend(loc="lower center", ncols=3, fontsize=8, columnspacing=0.8, handletextpad=0.3)


def _thinned(array: np.ndarray) -> np.ndarray:
    if len(array) <= _MOST_POINTS:
        return array
    return array[np.random.default_rng(0).integers(len(array), size=_MOST_POINTS)]
