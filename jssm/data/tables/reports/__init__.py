"""Tables that were laid out to be read: with totals, or with their times across the top."""
