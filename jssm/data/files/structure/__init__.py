"""Which rows of a text file or a sheet are titles, headers, data and notes."""
