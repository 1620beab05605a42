"""The distributions that a response may have. Each is one row of `FAMILIES`."""

import math
import numbers
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from jax import Array

from jaxalloc import models
from jaxalloc._inputs import one_of
from jaxalloc._typing import GlmFamily, Link
from jaxalloc.candidates import Candidates, as_candidates
from jaxalloc.criteria import Contrast
from jaxalloc.models.regression import default_link
from jaxalloc.planning.request import Assumptions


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
    usual_link: Link | None = None  # of a generalised linear model
    dispersed: bool = False  # sigma² multiplies that variance, which changes no design
    # Only for a life test:
    extra: str | None = None  # the scale or the shape, which is estimated after the terms
    quantile: Callable[[np.ndarray, float, np.ndarray], Contrast] | None = None  # at a row


def _glm(name: GlmFamily, variance: Callable[[Array], Array], dispersed: bool = False) -> Family:
    return Family(
        information=lambda rows, at: models.glm(rows, at.beta, name, at.link),
        needs=("beta",),
        takes=("link", "sigma") if dispersed else ("link",),
        variance=variance,
        usual_link=default_link(name),
        dispersed=dispersed,
    )


def _life_test(name: Literal["weibull", "lognormal", "loglogistic"]) -> Family:
    model = getattr(models, name)
    return Family(
        information=lambda rows, at: model(rows, at.beta, at.extra, at.censor_time),
        needs=("beta", "sigma"),
        takes=("censor_time",),
        extra="sigma",
        quantile=lambda row, q, _: models.quantile_contrast(row, q, name),
    )


def _gaussian(rows: np.ndarray, at: Values) -> Candidates:
    return models.glm(rows, at.beta, "gaussian", at.link) if at.beta.size else as_candidates(rows)


FAMILIES = {
    "gaussian": Family(
        information=_gaussian,
        needs=(),
        takes=("beta", "link", "sigma"),
        linear_links=(None, "identity"),
        dispersed=True,
    ),
    "binomial": _glm("binomial", variance=lambda mu: mu * (1 - mu)),
    "poisson": _glm("poisson", variance=lambda mu: mu),
    "gamma": _glm("gamma", variance=lambda mu: mu**2, dispersed=True),
    "normal": Family(
        information=lambda rows, at: models.normal(rows, at.extra),
        needs=("sigma",),
        takes=("beta",),
        extra="sigma",
        quantile=lambda row, q, _: models.quantile_contrast(row, q, "normal"),
    ),
    "weibull": _life_test("weibull"),
    "lognormal": _life_test("lognormal"),
    "loglogistic": _life_test("loglogistic"),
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


def family_for_formula(assumed: Assumptions, terms: list[str]) -> Family:
    """Raise unless exactly the planning values that the family uses are given, or drawn."""
    one_of(assumed.family, "family", tuple(FAMILIES))
    family = FAMILIES[assumed.family]
    if family.linear_links and assumed.link not in family.linear_links:
        family = family._replace(needs=("beta",))
    subject = f"the {assumed.family} family"
    for name, value in assumed.family_arguments.items():
        if value is None and name in family.needs and assumed.draws is None:
            detail = f": one for each of {', '.join(terms)}" if name == "beta" else ""
            raise ValueError(f"{subject} needs a planning value for {name}{detail}")
        if value is not None and name not in family.needs + family.takes:
            raise ValueError(f"{subject} has no {name}; remove it or change the family")
    _check_scales(assumed, family)
    return family


def family_for_mean(assumed: Assumptions) -> Family:
    """Raise for a life test, or for planning values other than theta and the errors' sigma."""
    names = tuple(name for name, family in FAMILIES.items() if family.extra is None)
    one_of(assumed.family, "with a mean, family", names)
    family = FAMILIES[assumed.family]
    if assumed.sigma is not None and not family.dispersed:
        raise ValueError(
            f"the {assumed.family} family has no sigma; remove it or change the family"
        )
    for name, value in assumed.family_arguments.items():
        if value is not None and name != "sigma":
            raise ValueError(f"a mean takes its planning values from theta, and has no {name}")
    _check_scales(assumed, family)
    return family


def _check_scales(assumed: Assumptions, family: Family) -> None:
    for name in ("sigma", "alpha", "censor_time"):
        value = getattr(assumed, name)
        if not isinstance(value, str | None) and not (np.asarray(value) > 0).all():
            raise ValueError(f"{name} must be positive, not {value}")
    if family.dispersed and assumed.sigma is not None:
        is_number = isinstance(assumed.sigma, numbers.Real) and math.isfinite(assumed.sigma)
        if not is_number:
            raise ValueError(
                f"in the {assumed.family} family sigma only scales the standard errors, so it must "
                f"be one finite number, not {assumed.sigma!r}"
            )
