import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from examples import life_test, move_points, robust_designs, sequential, wrong_planning_values


def test_points_move_to_the_published_optimum(tmp_path):
    times, value = move_points.main(tmp_path / "points.png")
    assert_allclose(times, [0.2288, 1.3886, 18.417], rtol=5e-4)
    assert_allclose(value, 7.3886924, rtol=1e-7)
    assert (tmp_path / "points.png").read_bytes().startswith(b"\x89PNG")


def test_a_sequential_experiment_beats_equal_allocation():
    adaptive, equal = sequential.main(24)
    assert equal + 0.1 < adaptive < 1


def test_the_adhesive_bond_plan_is_the_published_one():
    plan, gain = life_test.main()
    counts = dict(zip(life_test.CELSIUS, np.asarray(plan.counts), strict=True))
    assert counts[94] + counts[95] in (211, 212)
    assert counts[94] + counts[95] + counts[120] == 300
    assert_allclose(300 * plan.value, 43.262511, rtol=2e-5)
    assert gain > 2


def test_efficiency_falls_as_planning_values_go_wrong(tmp_path):
    slight, large = wrong_planning_values.main(tmp_path, 64, (0.02, 0.1)).records
    assert 1 > slight["efficiency_mean"] > large["efficiency_mean"] + 0.02
    assert slight["not_converged"] == large["not_converged"] == 0
    stored = pd.read_parquet(tmp_path)
    assert_allclose(
        stored.groupby("error").efficiency.std(), [slight["efficiency_sd"], large["efficiency_sd"]]
    )
    assert stored.efficiency.max() <= 1 + 1e-6


def test_each_robust_design_wins_on_its_own_terms(tmp_path):
    local, average, worst = robust_designs.main(tmp_path / "designs.png").values()
    assert local.max() > 1 - 1e-6
    assert np.log(average).mean() > np.log(worst).mean() > np.log(local).mean()
    assert worst.min() > average.min() > local.min()
