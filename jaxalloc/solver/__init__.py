"""The doors to the methods, the choice of their form, sharding and the derivative rule."""
