"""Dataframes, files and calendars, to and from plain arrays. Nothing here uses JAX."""
