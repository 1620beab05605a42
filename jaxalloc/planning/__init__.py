"""From a table of candidates and a formula to a table of runs."""
