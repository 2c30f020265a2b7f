"""Running a function or an estimator over a `Dataset`: in chunks, on all cores or devices."""
