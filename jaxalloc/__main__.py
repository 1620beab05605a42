"""`python -m jaxalloc` is the `jaxalloc` command."""

import sys

from jaxalloc.cli import main

sys.exit(main())
