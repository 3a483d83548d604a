"""Lower bounds on the cost: the LP relaxation, and the Lagrangian relaxation with column generation."""
