"""What an `AutoFit` computes from its members, as `jssm.results` does for a `Fit`."""
