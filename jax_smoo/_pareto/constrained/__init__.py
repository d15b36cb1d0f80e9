"""Handing subproblems to established solvers for constraints: SLSQP, IPOPT and HiGHS."""
