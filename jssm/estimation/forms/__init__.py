"""The forms of the likelihood: ways to compute the same value, each at its own cost."""
