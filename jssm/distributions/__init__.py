"""Predictive distributions in NumPy: Gaussian, transformed, mixture, and those of a family."""
