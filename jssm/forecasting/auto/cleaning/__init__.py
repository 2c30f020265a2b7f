"""Finding what would spoil a Gaussian fit, and taking it out of the series."""
