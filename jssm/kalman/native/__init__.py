"""The native CPU twin of the scan kernels. It is optional, and must agree with them."""
