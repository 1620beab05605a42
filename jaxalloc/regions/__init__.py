"""Designs on a region, with no list of candidates."""
