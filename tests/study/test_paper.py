import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import jaxalloc as ja
from jaxalloc.study.draws import draw
from jaxalloc.study.engine.keys import seed_words
from tests import oracle


def test_the_random_start_fits_the_published_tables_and_the_uniform_one_does_not():
    summary = ja.study.run(replicates=1000)
    assert summary.rms_z("random") < 1.5 < 4 < summary.rms_z("uniform")
    assert not any(record["not_converged"] for record in summary.records)


def test_stored_rows_are_the_oracles_and_depend_on_no_other_size_or_backend(tmp_path):
    settings = {
        "sizes": [(12, 5), (6, 2)],
        "criteria": ["A"],
        "seed": 2**40 + 1,
        "replicates": 7,
        "backend": "xla",
    }
    summary = ja.study.run(out=tmp_path, weights=True, block_size=3, **settings)
    stored = pd.read_parquet(tmp_path).query("k == 6 and start == 'random'")
    drawn = draw(seed_words(2**40 + 1), np.arange(7), [(6, 2)], "uniform", "float64")
    rows, init = (
        np.asarray(drawn.candidates._array)[:, 0, :, 0],
        np.asarray(drawn.random_start)[:, 0],
    )
    for row in stored.itertuples():
        weights, updates = oracle.paper(rows[row.replicate], "A", init=init[row.replicate])
        assert (row.iterations, row.status) == (updates, "CONVERGED")
        assert_allclose(row.weights, weights, atol=1e-9)
    record = summary.records[-1]
    assert_allclose(
        [record["iterations_mean"], record["iterations_sd"]],
        [stored.iterations.mean(), stored.iterations.std()],
    )
    assert_allclose(
        1 - record["efficiency_bound_median"], 1 - stored.efficiency_bound.median(), rtol=2.3e-3
    )


def test_the_other_method_timings_and_unconverged_counts():
    settings = {
        "sizes": [(10, 4)],
        "criteria": ["D"],
        "starts": ["uniform"],
        "distribution": "normal",
    }
    (record,) = ja.study.run(
        method="interior-point", max_iter=1, time_cells=True, **settings
    ).records
    assert (record["iterations_mean"], record["not_converged"]) == (1, 50)
    assert record["seconds_per_problem"] > 0
    assert "z" not in record
