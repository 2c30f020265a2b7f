"""Calendars, frequencies and time zones, in NumPy's date arithmetic."""
