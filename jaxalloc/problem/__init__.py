"""A problem as the solver reads it, and what the two forms answer about it.

The shapes given are those of one problem. In a flat batch every array has one more, leading axis:
the batch's size, or 1 if the whole batch shares the array.
"""
