"""Systems with far more outputs than states, at a cost that is linear in the outputs."""
