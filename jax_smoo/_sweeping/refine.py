"""`refine`: more lanes where a front has holes."""

import dataclasses

import jax
import numpy as np

from jax_smoo._algorithm.assembly import check_solver
from jax_smoo._algorithm.parts import Solver
from jax_smoo._algorithm.pilots import check_scale
from jax_smoo._algorithm.weightings import for_fractions
from jax_smoo._base import checks
from jax_smoo._base.trees import on_host
from jax_smoo._compiling.retracing import public_call
from jax_smoo._front.front import Front
from jax_smoo._problem.models.frameworks import arrays_of
from jax_smoo._problem.problem import Problem, unconstrained
from jax_smoo._problem.weights import shares
from jax_smoo._sweeping import lifecycle
from jax_smoo._sweeping.chunks import run_job
from jax_smoo._sweeping.job import Job, RunOptions
from jax_smoo._sweeping.sweep import checked_front, to_watch, warn_of_failures
from jax_smoo._sweeping.trade_offs import trade_offs_of


@public_call()
def refine(
    problem: Problem,
    solver: Solver,
    front: Front,
    lanes: int,
    *,
    key: jax.Array,
    iterations: int | None = None,
    epochs: float | None = None,
    rounds: int = 8,
    check: bool = True,
) -> Front:
    """`front` followed by `lanes` new lanes, placed where its largest holes are.

    A hole is a pair of lanes with neighbouring frequencies and distant values. A new lane gets
    frequencies between theirs and starts from the parameters of a lane nearby. A fractional
    frequency is met on average: 2.5 is two steps in one cycle and three in the next.

    Args:
      problem, solver: those of the sweep. The front's `scale` is kept.
      front: the result of `sweep` or `refine`. Its history is not carried over.
      lanes: how many lanes to add.
      key, iterations, epochs: as for `sweep`; the length is that of each new lane's run.
      rounds: the lanes are added in this many sweeps, each looking for holes anew.
      check: as for `sweep`, on the old lanes and the new.

    >>> problem = smoo.Problem([lambda x, _: (x + 1) ** 2, lambda x, _: (x - 1) ** 2], 0.0)
    >>> settings = dict(key=jax.random.key(0), iterations=100)
    >>> ends = smoo.sweep(problem, smoo.weighted_sum(0.1), [[1, 0], [0, 1]], **settings)
    >>> smoo.refine(problem, smoo.weighted_sum(0.1), ends, 1, **settings).frequencies.tolist()
    [[1.0, 0.0], [0.0, 1.0], [0.5, 0.5]]
    """

    from jax_smoo._sweeping import holes  # SciPy's trees are slow to import.

    checks.not_transformed("refine")
    checked = unconstrained(problem, "refine")
    solver, key = check_solver(solver), checks.random_key(key)
    if not isinstance(front, Front):
        raise TypeError(f"front must be a smoo.Front, got {front!r:.80}.")
    expected = [x.shape for x in jax.tree.leaves(checked.shapes())]
    if (found := [x.shape[1:] for x in jax.tree.leaves(arrays_of(front.params))]) != expected:
        raise ValueError(
            f"front has parameters of shapes {found} and the problem {expected}; pass the problem "
            f"that the front was swept on."
        )
    if len(np.unique(front.frequencies[front.ok], axis=0)) < 2:
        raise ValueError(
            f"front has {front.ok.sum()} good lane(s), and a hole lies between two with different "
            f"frequencies; sweep more lanes first."
        )
    wanted = len(front) + checks.whole_number("lanes", lanes)
    per_round = -(-lanes // checks.whole_number("rounds", rounds))
    *_, steps, are_weights, solver = trade_offs_of(front, problem, solver)
    total = int(steps)
    count = int(lifecycle.count_iterations(checked, solver, total, iterations, epochs))
    factors = check_scale(front.scale, checked, solver, count)

    def running(frequencies: np.ndarray) -> np.ndarray:
        return np.asarray(shares(frequencies.astype(float))) if are_weights else frequencies

    # The front may hold values on other data, which the new lanes' could not be compared with.
    front, failed = front.evaluate(problem), None
    to_watch(front.frequencies, check)
    while len(front) < wanted:
        comparable = dataclasses.replace(front, frequencies=running(front.frequencies))
        frequencies, parents = holes.largest(comparable, min(per_round, wanted - len(front)))
        starts = jax.tree.map(
            lambda x, parents=parents: x[parents], on_host(checked.model.arrays(front.params))
        )
        job = Job(
            checked, for_fractions(solver), frequencies, total, key, count, factors, starts=starts,
            weights=frequencies if are_weights else None,
        )  # fmt: skip
        added, record = run_job(problem, job, RunOptions())
        failed = failed or (None if added.ok.all() else (job, added, record))
        front = Front.concatenate([front, added])
    if failed:
        warn_of_failures(*failed)
    whole = dataclasses.replace(job, frequencies=running(front.frequencies))
    return checked_front(whole, front, record) if check else front
