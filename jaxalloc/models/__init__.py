"""Statistical models as `Candidates`.

Each takes leading batch axes, works under `jit` and `vmap`, and is differentiable in its points
and parameters. An impossible parameter makes that problem `INVALID_INPUT` when it is solved.
"""

from jaxalloc.models.life_tests import birnbaum_saunders, normal, quantile_contrast, weibull
from jaxalloc.models.regression import glm, nonlinear

__all__ = ["birnbaum_saunders", "glm", "nonlinear", "normal", "quantile_contrast", "weibull"]
