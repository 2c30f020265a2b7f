"""Running a scan of one series on many, in a form that XLA compiles to few and dense kernels."""
