"""The steps of `auto`: preparing series, fitting and weighing a pool of models, combining them."""
