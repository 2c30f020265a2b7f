"""Distributions of observations other than the Gaussian, each about a Gaussian signal."""
