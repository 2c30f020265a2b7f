"""Finding and reading the columns that hold a table's times."""
