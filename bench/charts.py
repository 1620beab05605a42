"""python -m bench.charts: measure, and redraw the manual's two charts of speed."""

import pathlib

import jax
from matplotlib.figure import Figure

from bench import growth, paper

DOCS = pathlib.Path(__file__).parents[1] / "docs"
WAYS = {
    "native": "jaxalloc",
    "numba": "a Numba loop on all cores",
    "xla": "jaxalloc without its kernels",
    "numpy": "batched NumPy",
    "vmap": "jit(vmap(while_loop))",
}


def draw_speed(seconds):
    figure = Figure(figsize=(7, 2.4), layout="constrained")
    axes, names = figure.subplots(), sorted(WAYS, key=seconds.get, reverse=True)
    colours = ["#1f66b0" if name == "native" else "#b5b5b5" for name in names]
    bars = axes.barh(
        [WAYS[name] for name in names], [seconds[name] for name in names], color=colours
    )
    axes.bar_label(bars, fmt="{:.3g} s", padding=3)
    axes.set_title("The paper's algorithms on 47,104 problems, on two cores", size=10)
    axes.margins(x=0.12)
    axes.xaxis.set_visible(False)
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(DOCS / "speed.png", dpi=100)


def draw_growth():
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for p, batch in growth.CURVES:
        sizes, seconds = growth.curve(p, batch)
        label = f"p = {p}, " + (f"in a batch of {batch}" if batch > 1 else "one problem")
        style = "o-" if batch > 1 else "o--"
        axes.loglog(sizes, seconds * 1e3, style, ms=3, c="C0" if p == 4 else "C1", label=label)
    axes.set(xlabel="candidates, k", ylabel="milliseconds a problem")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(DOCS / "growth.png", dpi=100)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw_speed(paper.totals(list(WAYS)))
    draw_growth()
