from tests.helpers import output_of, python

PROGRAM = """
import jax, numpy as np, jaxalloc as ja
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
rows = np.random.default_rng(0).normal(size=(8, 9, 3)).astype("float32")
init = np.ones((8, 9), "float32")
expected = ja.solve(rows, init=init).weights
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("batch",), (kind,), devices=jax.devices("cpu"))
    x = jax.device_put(rows, NamedSharding(mesh, P("batch")))
    solve = lambda x: ja.solve(x, init=init)
    program = jax.jit(solve).lower(x).compile()
    assert not any(op in program.as_text() for op in ("all-gather", "all-reduce", "all-to-all"))
    own = jax.shard_map(ja.solve, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
    for found in (solve(x), program(x), jax.jit(own)(x)):
        assert found.weights.sharding.is_equivalent_to(NamedSharding(mesh, P("batch")), 2)
        np.testing.assert_allclose(found.weights, expected, atol=1e-6)
print("kept")
"""


def test_a_sharded_batch_stays_sharded_with_no_communication():
    assert output_of(python("-c", PROGRAM, env={"JAX_NUM_CPU_DEVICES": "4"})).strip() == "kept"


LIMITS = """
import jax, numpy as np, jaxalloc as ja
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
x = np.linspace(-1, 1, 12)
rows, both = np.vander(x, 3), np.array([1.5, 1.7], "float32")
calls = [
    lambda b: ja.solve(rows, constraints=[ja.AtMost(2 + x, b)]),
    lambda b: ja.evaluate(rows, np.ones(12), total=b),
    lambda b: ja.exact(rows, 10, constraints=[ja.AtMost(0.2 + x / 10, b)]),
]
for kind in (AxisType.Auto, AxisType.Explicit):
    split = NamedSharding(jax.make_mesh((2,), ("i",), (kind,)), P("i"))
    for call in calls:
        found = call(jax.device_put(both, split))
        assert found.value.sharding.is_equivalent_to(split, 1)
        np.testing.assert_allclose(found.value, call(both).value, rtol=1e-5)
    along_candidates = ja.solve(jax.device_put(rows, split))
    np.testing.assert_allclose(along_candidates.value, ja.solve(rows).value, rtol=1e-5)
print("kept")
"""


def test_any_argument_may_be_the_sharded_one():
    assert output_of(python("-c", LIMITS, env={"JAX_NUM_CPU_DEVICES": "2"})).strip() == "kept"
