"""From weights to whole numbers of runs."""
