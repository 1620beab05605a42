"""Pictures of a report: how the terms overlap, and how well the design predicts."""

import numpy as np

from jaxalloc._typing import Figure, PathLike
from jaxalloc.planning.report_result import Report
from jaxalloc.plot.canvas import BLUE, GREY, new_figure, save

_MOST_LABELS = 40


def report(result: Report, path: PathLike | None = None) -> Figure:
    """The correlations between the terms, and the fraction of the design space."""
    figure = new_figure(10, 4.4)
    left, right = figure.subplots(1, 2)
    names = list(result.correlations.index)
    correlations = result.correlations.to_numpy() if names else [[1]]
    image = left.imshow(correlations, cmap="Blues", vmin=0, vmax=1)
    if len(names) <= _MOST_LABELS:
        size = 9 if len(names) <= _MOST_LABELS / 2 else 6
        left.set_xticks(range(len(names)), names, rotation=90, parse_math=False, size=size)
        left.set_yticks(range(len(names)), names, parse_math=False, size=size)
    title = "Correlations between terms\nwhite off the diagonal is best"
    left.set_title(title if result.is_coded else "Correlations between the estimates", size=10)
    figure.colorbar(image, ax=left, shrink=0.8)
    shares = np.linspace(0, 1, 501)
    right.plot(shares, np.quantile(result.variances, shares, method="inverted_cdf"), color=BLUE)
    right.axhline(result.mean_variance, color=GREY, linestyle="--", label="mean")
    right.set(
        xlabel="share of the conditions predicted at least this well",
        ylabel="variance of prediction",
        xlim=(0, 1),
        ylim=(0, 1.1 * result.variances[-1]),
    )
    right.set_title("Fraction of the design space\nlow and flat is best", size=10)
    right.legend(loc="lower right", frameon=False)
    return save(figure, path)
