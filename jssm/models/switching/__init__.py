"""Models whose parameters follow a Markov chain of regimes."""
