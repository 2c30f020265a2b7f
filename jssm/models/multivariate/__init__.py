"""Models of several outputs."""
