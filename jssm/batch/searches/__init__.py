"""Running an estimator over a batch: on each series, on a pool, or with shared parameters."""
