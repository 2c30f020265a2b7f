"""Compile jssm's programs for an A100 with no device, and hold each to a budget.

Run `make launches`. docs/gpu.md says what the figures mean.
"""
