"""The distributions that a response may have. Each is one row of `FAMILIES`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxalloc import models
from jaxalloc._inputs import one_of
from jaxalloc._typing import GlmFamily, Link
from jaxalloc.candidates import Candidates, as_candidates
from jaxalloc.criteria import Contrast
from jaxalloc.planning.request import Request


class Values(NamedTuple):
    """The planning values for a table's rows, with any scenarios in front."""

    beta: np.ndarray  # of the coded columns; empty if the information does not depend on it
    extra: np.ndarray  # of the family's extra parameter, if it has one
    link: Link | None
    censor_time: np.ndarray | float | None


class Family(NamedTuple):
    information: Callable[[np.ndarray, Values], Candidates]  # from a formula's rows
    needs: tuple[str, ...]  # the arguments of `design` that it must be given
    takes: tuple[str, ...] = ()  # and those that it may be
    linear_links: tuple[Link | None, ...] = ()  # under which it is the linear model
    variance: Callable[[Array], Array] | None = None  # from a mean; None if it is constant
    # Only for a life test:
    extra: str | None = None  # the scale or the shape, which is estimated after the terms
    quantile: Callable[[np.ndarray, float, np.ndarray], Contrast] | None = None  # at a row


def _glm(name: GlmFamily, variance: Callable[[Array], Array]) -> Family:
    return Family(
        information=lambda rows, at: models.glm(rows, at.beta, name, at.link),
        needs=("beta",),
        takes=("link",),
        variance=variance,
    )


def _gaussian(rows: np.ndarray, at: Values) -> Candidates:
    return models.glm(rows, at.beta, "gaussian", at.link) if at.beta.size else as_candidates(rows)


FAMILIES = {
    "gaussian": Family(
        information=_gaussian, needs=(), takes=("beta", "link"), linear_links=(None, "identity")
    ),
    "binomial": _glm("binomial", variance=lambda mu: mu * (1 - mu)),
    "poisson": _glm("poisson", variance=lambda mu: mu),
    "gamma": _glm("gamma", variance=lambda mu: mu**2),
    "normal": Family(
        information=lambda rows, at: models.normal(rows, at.extra),
        needs=("sigma",),
        extra="sigma",
        quantile=lambda row, q, _: models.quantile_contrast(row, q, "normal"),
    ),
    "weibull": Family(
        information=lambda rows, at: models.weibull(rows, at.beta, at.extra, at.censor_time),
        needs=("beta", "sigma"),
        takes=("censor_time",),
        extra="sigma",
        quantile=lambda row, q, _: models.quantile_contrast(row, q, "weibull"),
    ),
    "birnbaum-saunders": Family(
        information=lambda rows, at: models.birnbaum_saunders(
            rows, at.beta, at.extra, at.censor_time
        ),
        needs=("beta", "alpha"),
        takes=("censor_time",),
        extra="alpha",
        quantile=lambda row, q, alpha: models.quantile_contrast(
            row, q, "birnbaum_saunders", alpha=alpha
        ),
    ),
}


def family_for_formula(request: Request, terms: list[str]) -> Family:
    """Raise unless exactly the planning values that the family uses are given, or drawn."""
    one_of(request.family, "family", tuple(FAMILIES))
    family = FAMILIES[request.family]
    needs = ("beta",) if family.linear_links and request.link == "log" else family.needs
    subject = f"the {request.family} family"
    for name, value in request.family_arguments.items():
        if value is None and name in needs and request.draws is None:
            detail = f": one for each of {', '.join(terms)}" if name == "beta" else ""
            raise ValueError(f"{subject} needs a planning value for {name}{detail}")
        if value is not None and name not in needs + family.takes:
            raise ValueError(f"{subject} has no {name}; remove it or change the family")
        is_scale = name in ("sigma", "alpha", "censor_time") and not isinstance(value, str | None)
        if is_scale and not (np.asarray(value) > 0).all():
            raise ValueError(f"{name} must be positive, not {value}")
    return family


def family_for_mean(request: Request) -> Family:
    """Raise for a life test, or for planning values other than theta."""
    names = tuple(name for name, family in FAMILIES.items() if family.extra is None)
    one_of(request.family, "with a mean, family", names)
    for name, value in request.family_arguments.items():
        if value is not None:
            raise ValueError(f"a mean takes its planning values from theta, and has no {name}")
    return FAMILIES[request.family]
