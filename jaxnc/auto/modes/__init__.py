"""Finding the modes of a density in few evaluations, and their shapes.

This code takes its functions from the arrays that it is given. With NumPy arrays it runs on the
host and compiles nothing; with tracers it is a kernel.
"""
