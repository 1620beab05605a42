"""`python -m jaxalloc` is the `jaxalloc` command."""

from jaxalloc.cli.process import run

run()
