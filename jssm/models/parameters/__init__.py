"""The sets that parameters live in, and the points from which searches start."""
