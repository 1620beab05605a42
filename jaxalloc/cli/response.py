"""The flags for the response and its planning values, which `design` and `report` share."""

import argparse
import functools
import re
from typing import Any

from jaxalloc.cli import inputs, values


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Declare them."""
    title = "the response, and its planning values (each a number, or a range such as 10:40)"
    add = parser.add_argument_group(title).add_argument
    about = (
        "gaussian (default), binomial, poisson, gamma; normal, which estimates sigma; or for a "
        "life test weibull, lognormal, loglogistic or birnbaum-saunders"
    )
    add("--family", default="gaussian", metavar="NAME", help=about)
    add("--link", metavar="NAME", help="logit, probit, cloglog, log, inverse or identity")
    add("--beta", metavar="NAME=VALUE,...", help="the terms' coefficients, by name or in order")
    about = (
        "a life test's scale; for reports, the errors' standard deviation (gamma: over the mean)"
    )
    add("--sigma", metavar="VALUE", help=about)
    add("--alpha", metavar="VALUE", help="the Birnbaum-Saunders shape")
    about = "when the test ends: a number or a column, and no range"
    add("--censor-time", type=values.number_or_name, metavar="TIME", help=about)
    add("--mean", metavar="EXPRESSION", help="instead of --model: e0 + emax*dose/(ed50 + dose)")
    add_several = functools.partial(add, nargs="+", action="extend")
    add_several("--theta", metavar="NAME=VALUE,...", help="the mean's parameters")
    add("--draws", metavar="FILE", help="planning values, with a column for each parameter")
    add("--worst-case", action="store_true", help="go by the worst of them, not the average")
    # Otherwise argparse takes a list such as -3,0.5 for an option.
    parser._negative_number_matcher = re.compile(r"^-\.?\d")


def options_of(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `design` and `report` that they give."""
    from jaxalloc.tables import files

    dialect = inputs.dialect_of(arguments)
    return {
        "family": arguments.family,
        "link": arguments.link,
        "beta": values.beta(arguments.beta) if arguments.beta else None,
        "sigma": values.guess(arguments.sigma, "--sigma") if arguments.sigma else None,
        "alpha": values.guess(arguments.alpha, "--alpha") if arguments.alpha else None,
        "censor_time": arguments.censor_time,
        "mean": arguments.mean,
        "theta": values.guesses_in(arguments.theta, "--theta"),
        "draws": files.read_beside(arguments.draws, dialect) if arguments.draws else None,
        "worst_case": arguments.worst_case,
    }
