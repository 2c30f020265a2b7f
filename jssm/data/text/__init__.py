"""Numbers, dates and publishers' marks, as people write them in a cell."""
