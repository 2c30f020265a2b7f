"""The effect of an action, against what control series say would have happened without it."""
