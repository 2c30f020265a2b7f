"""Check jssm on this machine's GPU against its CPU, and time it beside dynamax.

Run `make gpu`. docs/gpu.md says how to read the report.
"""
