"""Automatic forecasts, backtests and tuning, all made of fits."""
