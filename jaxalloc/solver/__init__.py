"""`solve` and `evaluate`: the masked loop, the methods and the derivative rule."""
