"""Local solvers: the ways in which a round's subproblems are solved."""
