"""Which rows of a text file or a sheet are titles, headers, data and notes.

A reader hands its first rows to `table_start`, which finds the header. `non_data_rows` then drops
the notes among and below the data, and `assembly` makes a `Source` of what is left.
"""
