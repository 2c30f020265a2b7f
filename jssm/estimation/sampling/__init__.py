"""The posterior of a model's parameters, and a sampler of it."""
