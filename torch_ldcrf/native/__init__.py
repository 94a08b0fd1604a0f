"""What the compiled CPU kernels share: the compiler settings, vector types and threads."""
