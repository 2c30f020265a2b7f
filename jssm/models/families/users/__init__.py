"""Families that users write, and all that jssm derives from their densities."""
