"""What went otherwise than expected: in new rows, and in the past."""
