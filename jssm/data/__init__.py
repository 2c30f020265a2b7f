"""Series from arrays, dataframes and files, as one `Dataset`. Nothing here needs JAX."""
