"""What a fit tells of its series and of its own estimates, beyond predictions."""
