"""Statistical models as `Candidates`.

Each takes leading batch axes, works under `jit` and `vmap`, and is differentiable in its points
and parameters. An impossible parameter makes that problem `INVALID_INPUT` when it is solved.
"""

from jaxalloc.models.categories import choice, ordinal
from jaxalloc.models.curves import nonlinear
from jaxalloc.models.life_tests import (
    birnbaum_saunders,
    loglogistic,
    lognormal,
    normal,
    quantile_contrast,
    weibull,
)
from jaxalloc.models.likelihoods import likelihood
from jaxalloc.models.population import mixed
from jaxalloc.models.regression import glm
from jaxalloc.models.uncertainty import gaussian, uniform

__all__ = [
    "birnbaum_saunders",
    "choice",
    "gaussian",
    "glm",
    "likelihood",
    "loglogistic",
    "lognormal",
    "mixed",
    "nonlinear",
    "normal",
    "ordinal",
    "quantile_contrast",
    "uniform",
    "weibull",
]
