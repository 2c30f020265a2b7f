"""The host side: many series in, chunks through the compiled kernels, NumPy out."""
