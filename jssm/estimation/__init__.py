"""Estimators of a model's parameters from one series."""
