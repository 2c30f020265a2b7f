"""Several outputs, in the arrangement in which a search takes them."""
