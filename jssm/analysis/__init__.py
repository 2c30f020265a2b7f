"""What can be learned from a fitted model: predictions, components, uncertainty and diagnostics."""
