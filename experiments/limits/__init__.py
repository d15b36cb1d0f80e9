"""Training to limits, beside Lagrangians with a tuned dual step size, and beside weights."""
