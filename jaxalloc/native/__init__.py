"""The compiled twin of `methods`: its C++, in files of the same names, and its binding."""
