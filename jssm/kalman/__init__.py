"""Linear Gaussian systems and the scan kernels that run on one series."""
