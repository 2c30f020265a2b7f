"""`Distribution`, and its kinds: Gaussian, transformed, compound, mixture and combined."""
