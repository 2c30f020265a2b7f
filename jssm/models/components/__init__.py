"""The components that `+` adds up to a model, and the blocks of matrices that they give."""
