"""Totals of forecasts: over steps, over series, or over both."""
