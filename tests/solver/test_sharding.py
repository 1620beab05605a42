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
