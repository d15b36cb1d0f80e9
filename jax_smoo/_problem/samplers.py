"""Refusing a sampler whose batches would not change from step to step."""

from collections.abc import Callable, Hashable

import jax
from jax.extend.core import ClosedJaxpr, Literal

from jax_smoo._problem.compiling.identity import Identities
from jax_smoo._problem.compiling.jaxprs import outputs_reached
from jax_smoo._problem.tracing import is_traced
from jax_smoo._problem.types import Batch


def check_sampler(sampler: Callable[[jax.Array], Batch]) -> None:
    key = jax.eval_shape(jax.random.key, 0)
    # A new function each time, or JAX would remember the first trace.
    first, second = (jax.make_jaxpr(lambda key: sampler(key))(key) for _ in range(2))
    if not (first.effects or any(outputs_reached(first.jaxpr, first.jaxpr.invars))):
        fault = "ignores its key"
    elif _constants(first) != _constants(second):
        fault = "gives two batches for one key"
    else:
        return
    raise ValueError(
        f"sampler {fault}. It is traced and compiled, so whatever it takes from an iterator "
        f"or from NumPy's random numbers would be the same in every step. Draw with "
        f"jax.random from the key; or pass an iterator of batches through stream=, and fixed "
        f"arrays as data=."
    )


def _constants(traced: ClosedJaxpr) -> Hashable:
    used = [var for eqn in traced.jaxpr.eqns for var in eqn.invars] + traced.jaxpr.outvars
    found = [*traced.consts, *(var.val for var in used if isinstance(var, Literal))]
    return Identities(with_rules=False).of([x for x in found if not is_traced(x)])
