"""Less work for the same front: Pareto-set learning, and rare steps on a costly objective."""
