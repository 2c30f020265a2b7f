"""How well the models of a pool forecast a series' own end, and what follows from that."""
