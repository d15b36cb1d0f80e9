"""The search for a whole front, with nothing to tune.

It is a decomposition method. Each *round* turns the problem into many single-objective
subproblems, one to a lane, and solves them all at once from nearby points. The best points so far,
the *archive*, decide the subproblems of the next round.

Throughout, *losses* are the objectives' values with the maximised ones negated, and `x` is the
trainable parameters as one real vector. The tuned constants were chosen on the design and learning
problems in `experiments/pareto`.
"""
