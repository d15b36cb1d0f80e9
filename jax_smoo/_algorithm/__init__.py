"""The paper's Algorithm 1, and the solvers that plug into it."""
