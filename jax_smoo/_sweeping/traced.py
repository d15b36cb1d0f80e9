"""A run of one lane as one computation, as it must be under `jit`, `vmap` or `grad`."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._algorithm.loop import advance
from jax_smoo._algorithm.state import Carry, Lane, Returned, Shared
from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import raw, with_keys
from jax_smoo._compiling.cache import compiled
from jax_smoo._front.history import History
from jax_smoo._front.solution import Solution
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._sweeping import lifecycle
from jax_smoo._sweeping.one_lane import Found, Run, advance_in_trace, begin, finish, record
from jax_smoo._sweeping.stopping import Goals, Stopping, StoppingState


@compiled
def whole_run(run: Run, recorded: CheckedProblem, interval: Static[int | None]) -> Found:
    """Does the whole run as one computation, with every length fixed that `grad` needs fixed."""
    problem = run.problem
    solver = run.solver
    every = interval.value
    lane, shared = begin(run)
    if every is None:
        lane, _ = advance_in_trace(problem, solver, lane, shared, run.iterations)
        params, values, ok, standing = finish(problem, solver, lane, shared.factors)
        return Solution(params, values, ok, run.frequencies), standing

    def stretch(carry: Carry, length: int) -> tuple[Carry, jax.Array]:
        lane, shared = carry
        before = record(recorded, lane)
        return advance_in_trace(problem, solver, lane, shared, Static(length)), before

    assert isinstance(run.iterations, Static)
    count = run.iterations.value
    whole, rest = divmod(count, every)
    carry, records = lax.scan(lambda carry, _: stretch(carry, every), (lane, shared), length=whole)
    if rest:
        carry, before = stretch(carry, rest)
        records = jnp.concatenate([records, before[None]])
    lane, _ = carry
    last = record(recorded, lane)
    records = jnp.concatenate([records, last[None]])

    history = History(lifecycle.record_points(count, every), records)
    params, values, ok, standing = finish(problem, solver, lane, shared.factors)
    return Solution(params, values, ok, run.frequencies, history), standing


# The number of the next look, and where the run stands.
_Looking: TypeAlias = tuple[jax.Array, Lane, Shared, StoppingState]


@compiled
def run_with_stopping(run: Run, validation: CheckedProblem | None, rule: Static[Stopping]) -> Found:
    """Does a run with `tol` or `best_on` as one computation.

    Its length depends on its values, so `grad` fails.
    """
    problem = run.problem
    solver = run.solver
    stopping = rule.value
    lane, shared = begin(run)
    weights = lane.weights(float)[None]
    if shared.factors is not None:
        weights *= shared.factors.astype(float)[None]
    goals = Goals(weights, None if lane.limits is None else lane.limits[None])

    def goes_on(carry: _Looking) -> jax.Array:
        number, _, _, state = carry
        return (number < len(stopping.looks)) & ~state.is_done[0]

    def look(carry: _Looking) -> _Looking:
        number, lane, shared, state = carry
        at = jnp.asarray(stopping.looks, np.int32)[number]
        lane, shared = advance(problem, solver, lane, shared, at - shared.iteration)

        def judged(judge: Callable[..., StoppingState], on: CheckedProblem) -> StoppingState:
            losses = on.losses(lane.output())[None]
            return judge(state, at, _with_lane_axis(lane.returned()), losses, goals)

        if validation is not None:
            state = judged(stopping.scored, validation)
        if stopping.tests:
            is_test = np.isin(stopping.looks, stopping.tests)
            is_due = jnp.asarray(is_test)[number]
            state = lax.cond(is_due, lambda: judged(stopping.tested, problem), lambda: state)
        return number + 1, lane, shared, state

    number = jnp.int32(0)
    state = stopping.init(_with_lane_axis(lane.returned()), weights)
    *_, state = lax.while_loop(goes_on, look, (number, lane, shared, state))

    kept = jax.tree.map(lambda x: x[0], state.returned)
    lane = lane.returning(with_keys(kept, lane.returned()))
    params, values, ok, standing = finish(problem, solver, lane, shared.factors)
    if standing is not None:
        standing = stopping.judged_on(state, standing)
    return Solution(params, values, ok, run.frequencies, iterations=state.iterations[0]), standing


def _with_lane_axis(returned: Returned) -> Returned:
    """Returns what one lane returns as a `StoppingState` holds it, with keys as their bits."""
    return jax.tree.map(lambda x: raw(x)[None], returned)
