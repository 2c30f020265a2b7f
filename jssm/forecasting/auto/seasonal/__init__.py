"""Regressors for long seasons and for holidays."""
