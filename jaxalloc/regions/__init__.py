"""The search for points off the grid, which `locate` and the ranges of `design` both use."""
