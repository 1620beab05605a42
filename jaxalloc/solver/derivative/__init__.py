"""The derivative of an optimum in the numbers that state its problem."""
