import argparse
import socket

import jax
import numpy as np
import pandas as pd
import pytest

import jaxalloc as ja
from jaxalloc.cli import cluster

CELLS = [{"slope": slope, "k": k} for slope in (0.5, 1, 2.5) for k in (5, 7)]


def logistic(key, slope, k):
    x = jax.random.normal(key, (k, 2), np.float32)
    return {
        "candidates": ja.models.glm(x, [1, slope], "binomial"),
        "criterion": ja.Contrast(x[0] * slope),
        "upper": 0.6,
    }


def test_traced_cells_draw_the_same_problems_and_resume_the_same_folder(tmp_path):
    ja.study.sweep(logistic, CELLS, 6, out=tmp_path / "apart", weights=True)
    ja.study.sweep(logistic, CELLS, 3, out=tmp_path / "both", weights=True)
    ja.study.sweep(logistic, CELLS, 6, out=tmp_path / "both", weights=True, traced=("slope",))
    apart, both = (pd.read_parquet(tmp_path / name) for name in ("apart", "both"))
    pd.testing.assert_frame_equal(
        apart[["slope", "k", "replicate", "value"]],
        both[["slope", "k", "replicate", "value"]],
        rtol=2e-4,
    )
    assert max(map(max, both.weights)) == np.float32(0.6)
    with pytest.raises(ValueError, match="candidates"):
        ja.study.sweep(
            lambda key, **cell: logistic(key, **cell) | {"upper": 0.7},
            CELLS,
            7,
            out=tmp_path / "both",
            weights=True,
            traced=("slope",),
        )


def test_a_coordinator_that_means_loopback_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(socket, "gethostbyname", lambda host: "127.0.1.1")
    flags = argparse.Namespace(
        coordinator="first:7000", num_processes=2, process_id=0, slurm=False, bind=None
    )
    with pytest.raises(ValueError, match=r"127\.0\.1\.1.*--bind"), cluster.joined(flags):
        pass


def test_a_traced_integer_beyond_int32_keeps_its_size():
    def costly(key, budget):
        limit = ja.AtMost(1e6 * np.linspace(1, 3, 5), budget)
        return {"candidates": np.vander(np.arange(5), 2), "constraints": [limit], "total": 1000.0}

    def seen(drawn, solution, budget):
        return {"seen": budget}

    cells = [{"budget": 2_000_000_000}, {"budget": 3_000_000_000}]
    with jax.enable_x64(False):
        records = ja.study.sweep(costly, cells, 2, measure=seen, traced=["budget"]).records
    assert [record["not_converged"] for record in records] == [0, 0]
    assert [record["seen_mean"] for record in records] == [2e9, 3e9]
