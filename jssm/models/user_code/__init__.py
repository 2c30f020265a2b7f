"""What can be known of a user's function from its definition, and how it is called."""
