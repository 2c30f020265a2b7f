"""Minimisers that take one evaluation a step, so that no series waits for another."""
