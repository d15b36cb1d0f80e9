"""How much arithmetic a lane's step takes, read off the traced objectives.

The search plans by this and never by a clock, so that a key gives the same front on a busy machine.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params

from jax_smoo._methods.aimed.direction import outcome
from jax_smoo._methods.state import Shared
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.compiling.jaxprs import size_of, terms_of
from jax_smoo._problem.compiling.retracing import Trace, remembered
from jax_smoo._problem.tracing import Static
from jax_smoo._problem.types import Params

# One unit of work is an entry of an array, with its derivative: about a nanosecond on a CPU core.
PRODUCTS_PER_UNIT = 8
# What does not depend on the parameters is done once for about this many lanes.
SHARED_BY = 8
TURNS_OF_A_WHILE = 20
# The compiler folds these into what reads their result.
FREE = {"broadcast_in_dim", "reshape", "squeeze", "transpose"}


def _read(params: Params, problem: CheckedProblem) -> jax.Array:
    shared = Shared.first(problem, jax.random.key(0), Static(1), 1) if problem.uses_keys else None
    seed, key = (jax.numpy.uint32(0), None) if shared is None else (shared.seed, shared.key)
    return outcome(problem, params, problem.draw(seed, key, problem.first_cursors())[0])


class Work(NamedTuple):
    total: float
    in_products: float
    # At the top level; the time to compile grows with them.
    operations: int


def work_of_a_step(problem: CheckedProblem) -> Work:
    return remembered(_work_of_a_step, problem)


def _work_of_a_step(problem: CheckedProblem) -> Work:
    shapes = problem.shapes()
    jaxpr = Trace.of(_read, shapes, problem).jaxpr.jaxpr
    count = len(jax.tree.leaves(shapes))
    total, in_products = _work(jaxpr, [i < count for i in range(len(jaxpr.invars))])
    return Work(max(1, total), in_products, len(jaxpr.eqns))


def _work(jaxpr: Jaxpr, differs_by_lane: Sequence[bool]) -> np.ndarray:
    own = {
        v for v, differs in zip(jaxpr.invars[::-1], differs_by_lane[::-1], strict=False) if differs
    }
    total = np.zeros(2)
    for equation in jaxpr.eqns:
        differs = [isinstance(var, Var) and var in own for var in equation.invars]
        if any(differs):
            own.update(equation.outvars)
        inner = [_work(body, differs) for body in jaxprs_in_params(equation.params)]
        if inner:
            turns = TURNS_OF_A_WHILE if equation.primitive.name == "while" else 1
            total += equation.params.get("length", turns) * sum(inner)
        elif equation.primitive.name not in FREE:
            is_product = any(differs) and equation.primitive.name == "dot_general"
            # A product has a derivative for each factor that differs by lane.
            times = sum(differs) if is_product else 1 if any(differs) else 1 / SHARED_BY
            total += times * _own_work(equation) * np.array([1, is_product])
    return total


def _own_work(equation: JaxprEqn) -> float:
    per_unit = PRODUCTS_PER_UNIT if equation.primitive.name == "dot_general" else 2
    return size_of(equation.outvars) * (1 + terms_of(equation) / per_unit)
