"""Every combination of options gives a design that is what it claims, or a refusal with a cause."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.planning import checker

CAUSES = (
    "need the number of new runs|needs the number of runs|is a share, so it needs a fixed"
    "|is not a whole number|cannot be met|without a limit|a range has no end|too few runs"
    "|bounds allow at most|is above what may be run|found no whole runs|takes no blocks"
    "|the centre has no|limits leave too few candidates"
)


@pytest.mark.parametrize("part", range(2))  # so that two workers can share them
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32))
def test_any_options_give_a_true_design_or_a_cause(tmp_path_factory, part, seed):
    options = checker.draw(np.random.default_rng([part, seed]))
    refusal = checker.check(options, tmp_path_factory.mktemp("design"))
    assert refusal is None or re.search(CAUSES, refusal)


EARLIER = checker.candidates().iloc[[0, 3, 5, 9, 14, 19], :3]


@pytest.mark.parametrize(
    "more",
    [
        {"family": "binomial", "beta": checker.BETA},
        {"lower": "needed", "upper": "stock"},
        {"family": "poisson", "beta": checker.BETA, "existing": EARLIER.assign(block=[1, 2] * 3)},
    ],
)
def test_blocks_combine_with_a_glm_bounds_and_earlier_runs(tmp_path, more):
    options = {"model": "a + b + c + a^2", "criterion": "D", "runs": 12, "blocks": 2}
    assert checker.check({"frame": checker.candidates()} | options | more, tmp_path) is None
