"""Check one problem and whiten it."""
