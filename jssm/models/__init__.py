"""Models: named, constrained parameters, and the systems that they give."""
