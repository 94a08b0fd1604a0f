"""Lattices as NumPy arrays, and the compiled kernels that work on them. No torch is needed."""
