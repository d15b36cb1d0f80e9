"""The solvers, their one loop, and the Optax transformation."""
