"""Training to limits: Lagrange multipliers that need no step size of their own."""
