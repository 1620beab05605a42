"""python -m bench.a100: compile whole programs for an A100, with no device. `.ci/cuda` runs this.

It needs the CUDA kernel, JAX's CUDA plugin, and JAX_PLATFORMS=cpu. Nothing is run on a GPU.
"""

import re

import jax
import numpy as np
from jax.experimental import topologies

import jaxalloc as ja
from bench import gpu, waits
from jaxalloc.native import grid

VERSION = '"13.0.0"'
DEVICE = {  # an A100-SXM4-80GB, in the fields of XLA's GpuDeviceInfoProto
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "block_dim_limit_x": (1 << 31) - 1,
    "block_dim_limit_y": (1 << 16) - 1,
    "block_dim_limit_z": (1 << 16) - 1,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 163 << 10,
    "shared_memory_per_core": 164 << 10,
    "l2_cache_size": 40 << 20,
    "device_memory_size": 80 << 30,
    "memory_bandwidth": 2039 * 10**9,
    "runtime_version": VERSION,
    "driver_version": VERSION,
    "compile_time_toolkit_version": VERSION,
    "dnn_version": '"9.12.0"',
}


def compiled_text(function, *arguments):
    """The optimised program."""
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {fields} }}'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    on_it = jax.NamedSharding(jax.sharding.Mesh(np.array(topology.devices), "x"), jax.P())
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=on_it), arguments
    )
    with waits.gpu_shaped():
        return jax.jit(function).lower(*shapes).compile().as_text()


def places_that_wait(text):
    """The loops of unknown length, and the conditionals."""
    loops = [line for line in text.splitlines() if " while(" in line]
    return sum("known_trip_count" not in line for line in loops) + text.count(" conditional(")


def check_launches(name, launches, function, *arguments):
    text = compiled_text(function, *arguments)
    found = text.count('custom_call_target="jaxalloc_solve_on_grid"')
    print(f"{name}: {found} launches of the solver, {places_that_wait(text)} places that wait")
    assert (found, places_that_wait(text)) == (launches, 0)


def check_waits(name, function, *arguments):
    """`bench/waits.py` counts at every place where the compiled program waits."""
    text = compiled_text(function, *arguments)
    found, counted = places_that_wait(text), waits.places(function, *arguments)
    print(f"{name}: {found} places that wait, of the {counted} that are counted")
    assert 0 < found <= counted
    for line in text.splitlines():
        if "gesvd" in line and "custom_call_target" in line:
            *batch, rows, columns = map(int, re.search(r"= \(f\d+\[([\d,]+)]", line)[1].split(","))
            assert max(rows, columns) <= 32 or np.prod(batch) == 1, line


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    assert grid.why_not_on_cuda() is None, grid.why_not_on_cuda()
    check_launches("the study", 2, *gpu.largest_block("native"))
    for dtype in (np.float32, np.float64):
        rows = np.zeros((40_000, 40, 8), dtype)
        check_launches(f"certified, {rows.dtype}", 1, lambda x: ja.solve(x, backend="native"), rows)
    check_waits("the study in jax.numpy", *gpu.largest_block("xla"))
    check_waits("10⁶×10 in jax.numpy", *gpu.many_candidates())
