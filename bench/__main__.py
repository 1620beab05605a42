"""python -m bench [NAME ...]: run the benchmarks on the default device, and print their table."""

import argparse
import importlib

import jax

import jaxalloc as ja
from jaxalloc.cli import console

NAMES = [
    "paper",
    "certified",
    "batches",
    "limits",
    "kinks",
    "scenarios",
    "models",
    "large",
    "first_calls",
    "growth",
    "gradients",
    "whole_runs",
    "regions",
    "tables",
    "sweeps",
    "gpu",
    "lanes",
    "precision",
    "robustness",
]

parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")

console.escape_unencodable()
jax.config.update("jax_enable_x64", True)
device, kernels = jax.devices()[0].device_kind, ja.backend_info().instruction_set
print(f"JAX {jax.__version__} on {device}, native kernels: {kernels}\n")
print("| Measure | Result | Target | |\n|---|---|---|---|")
for name in names:
    for row in importlib.import_module(f"bench.{name}").run():
        verdict = "" if row.met is None else "met" if row.met else "**missed**"
        print(f"| {row.measure} | {row.result} | {row.target} | {verdict} |", flush=True)
