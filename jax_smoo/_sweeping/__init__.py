"""Running a solver for given trade-offs."""
