"""Published and independently confirmed designs for uncertain parameters and for regions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint

import jaxalloc as ja
from jaxalloc.models import glm, nonlinear, uniform


class Case(NamedTuple):
    model: Callable  # of points (n, d)
    low: Any
    high: Any
    value: float | None
    points: Any = None
    weights: Any = None  # equal if there are points and none are given
    criterion: Any = "D"
    levels: Any = None
    count: int | None = None  # of the support


def logistic(x, theta):
    """The rows for (μ, β) in P = expit(β(x − μ))."""
    mu, beta = theta[:, :1], theta[:, 1:]
    return jnp.stack([-beta + 0 * x, x - mu], -1) / (2 * jnp.cosh(beta * (x - mu) / 2))[..., None]


def compartments(t, theta):
    return theta[2] * (jnp.exp(-theta[1] * t) - jnp.exp(-theta[0] * t))


def area_gradient(theta):
    a, e, s = np.moveaxis(np.asarray(theta), -1, 0)
    return np.stack([s / a**2, -s / e**2, 1 / e - 1 / a], -1)


def sigmoid_emax(x, b):
    return b[0] + (b[1] - b[0]) / (1 + (b[2] / x) ** b[3])


def averages():
    narrow, wide = uniform([-0.3, 6], [0.3, 8], 256), uniform([-1, 6], [1, 8], 48**2)
    drug, hill = (
        uniform([3.298, 0.04884, 21.8], [5.298, 0.06884, 21.8], 100),
        uniform([4, 11, 100, 5], [8, 15, 130, 9], 6**4),
    )
    ed05 = ja.Contrast(np.column_stack([np.ones(256), -np.log(19) / narrow[0][:, 1] ** 2]))
    outer, shares = np.array([0.952566, 0.566169, 0.267557]), [0.11787, 0.15624, 0.15334]
    return {
        "logistic": Case(
            lambda x: ja.average(logistic(x[:, 0], narrow[0]), narrow[1]),
            -1,
            1,
            -3.378646 / 2,
            [-0.308249, 0, 0.308249],
            [0.36835, 0.26331, 0.36835],
        ),
        "wide logistic": Case(
            lambda x: ja.average(logistic(x[:, 0], wide[0]), wide[1]),
            -1,
            1,
            -4.578349 / 2,
            np.r_[-outer, 0, outer[::-1]],
            [*shares, 0.14511, *shares[::-1]],
        ),
        "ED05": Case(
            lambda x: ja.average(logistic(x[:, 0], narrow[0]), narrow[1], log=False),
            -1,
            1,
            0.6252608,
            [-0.372127, 0.0200852, 0.425739],
            [0.0265, 0.21879, 0.75471],
            ed05,
        ),
        "area": Case(
            lambda x: ja.average(nonlinear(compartments, x[:, 0], drug[0]), drug[1]),
            0,
            48,
            7.790130,
            [0.244744, 1.49013, 18.1463],
            [0.01318, 0.03846, 0.94836],
            ja.Contrast(area_gradient(drug[0])),
        ),
        "sigmoid Emax": Case(
            lambda x: ja.average(nonlinear(sigmoid_emax, x[:, 0], hill[0]), hill[1]),
            0.001,
            1000,
            -12.72082 / 4,
            [0.001, 94.6017, 113.694, 138.35, 1000],
            [0.2432, 0.19412, 0.11591, 0.20319, 0.24357],
        ),
    }


def rivals():
    """Five dose-response models that each rise by 0.4 from dose 0 to 150."""
    shapes = [
        (lambda x, t: x, []),
        (lambda x, t: x / (t[0] + x), [25.0]),
        (lambda x, t: jnp.expm1(x / t[0]), [85.0]),
        (lambda x, t: jnp.log1p(x), []),
        (lambda x, t: 1 / (1 + jnp.exp((t[0] - x) / t[1])), [50, 10.8811]),
    ]
    doses = np.array([0, 10, 25, 50, 100, 150.0])
    return ja.average(
        [
            nonlinear(
                lambda x, t, f=f: t[0] + t[1] * f(x, t[2:]),
                doses,
                [0, 0.4 / float(f(150.0, own) - f(0.0, own)), *own],
            )
            for f, own in shapes
        ]
    )


def worst_cases():
    half, shift = np.geomspace(100, 2000, 41)[:, None], np.geomspace(1, 15, 41)[:, None]
    betas = np.stack(np.meshgrid(np.linspace(-6, -2, 9), np.linspace(0.5, 2, 7)), -1).reshape(-1, 2)

    def michaelis_menten(x):
        return ja.worst_case(np.stack([x / (half + x), -x / (half + x) ** 2], -1))

    def logarithmic(x):
        return ja.worst_case(
            np.stack([1 + 0 * (x + shift), np.log(x + shift), 1 / (x + shift)], -1)
        )

    def logit(x):
        return ja.worst_case(glm(np.column_stack([x**0, x]), betas, "binomial"), standardise=False)

    return {
        "Michaelis-Menten": Case(
            michaelis_menten,
            0,
            2000,
            0.7924718,
            [109.362, 634.784, 2000],
            [0.23505, 0.32118, 0.44377],
        ),
        "log-linear": Case(
            logarithmic,
            0,
            150,
            0.9132354,
            [0, 3.75239, 16.4968, 150],
            [0.31881, 0.1142, 0.24014, 0.32685],
        ),
        "logit": Case(
            logit,
            0,
            6,
            -6.735323,
            [0.859697, 2.06392, 2.87623, 6],
            [0.081, 0.41091, 0.0158, 0.49229],
        ),
    }


def _main_effects(x):
    return jnp.column_stack([jnp.ones(len(x)), x])


def _mixture(u):
    a, b, c = u[:, 0], (1 - u[:, 0]) * u[:, 1], (1 - u[:, 0]) * (1 - u[:, 1])
    pairs = [term for x, y in ((a, b), (a, c), (b, c)) for term in (x * y, x * y * (x - y))]
    return jnp.column_stack([a, b, c, *pairs, a * b * c])


def _disc(u):
    x, y = u[:, 0] * jnp.cos(u[:, 1]), u[:, 0] * jnp.sin(u[:, 1])
    return jnp.column_stack([1 + 0 * x, x, y, x * x, y * y, x * y])


def intermediate(t, rates):
    """B in the reaction A → B → C."""

    def flows(amounts, _, rates):
        return jnp.array([-rates[0] * amounts[0], rates[0] * amounts[0] - rates[1] * amounts[1]])

    return odeint(flows, jnp.array([1.0, 0]), jnp.array([0, t]), rates)[1, 1]


def regions():
    sextic, drug = np.array([1, 0.830224, 0.468849]), np.array([4.298, 0.05884, 21.8])
    seven = [-0.4926, -0.6280, -0.3283, 0.4378, 0.5283, -0.6120, -0.6837, -0.2061]

    def discharge(x):
        rows = jnp.column_stack([_main_effects(x), x[:, 3] * x[:, 4]])
        return glm(rows, [-7.5, 0.35, 1.5, -0.2, -0.15, 0.25, 0.4], "binomial")

    return {
        "sextic": Case(
            lambda x: jnp.hstack([x**n for n in range(7)]),
            -1,
            1,
            -23.81671,
            np.r_[-sextic, 0, sextic[::-1]],
        ),
        "Emax": Case(
            lambda x: nonlinear(
                lambda d, t: t[0] + t[1] * d / (t[2] + d), x[:, 0], [0, 7 / 15, 25]
            ),
            0,
            150,
            -14.95536,
            [0, 18.75, 150],
        ),
        "Poisson": Case(
            lambda x: glm(_main_effects(x), [0, 1.5, -2, 2.5, -3, 4], "poisson"),
            [-1] * 5,
            1,
            55.18130,
            count=6,
        ),
        "mixture": Case(_mixture, [0, 0], 1, -49.60021, count=10),
        "disc": Case(_disc, [0, 0], [1, 2 * np.pi], -8.248545),
        "discharge": Case(
            discharge,
            [25, -1, -1, -1, -1],
            [45, 1, 1, 1, 1],
            -11.27473,
            levels={n: [-1, 1] for n in range(1, 5)},
            count=14,
        ),
        "seven factors": Case(
            lambda x: glm(_main_effects(x), seven, "binomial"), [-3] * 7, 3, 0.5626980
        ),
        "singular area": Case(
            lambda x: nonlinear(compartments, x[:, 0], drug),
            0,
            48,
            2193.885,
            criterion=ja.Contrast(area_gradient(drug)),
        ),
        "reaction": Case(
            lambda x: nonlinear(intermediate, x[:, 0], [0.7, 0.2]), 0, 20, None, [1.2295, 6.8577]
        ),
    }


def on_a_grid(case):
    """The case's own points, then 201 others."""
    return np.r_[
        case.points, np.setdiff1d(np.linspace(case.low, case.high, 201).round(9), case.points)
    ]
