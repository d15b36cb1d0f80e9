"""Which traces may be taken apart. Any other function is called as it was written."""

import functools
from collections.abc import Sequence

import jax
from jax.extend.core import JaxprEqn, Primitive, primitives

from jax_smoo._problem.compiling.jaxprs import aval_of, equations_in
from jax_smoo._problem.compiling.retracing import Trace
from jax_smoo._problem.graphs.graph import Operation
from jax_smoo._problem.shuffling import is_tied_to_batch

# The first and the last release of JAX that the rewrites were tested with.
TESTED_JAX = (0, 10), (0, 12)
# JAX's own, though it does not export them.
UNLISTED = {"platform_index", "random_clone", "random_unwrap", "random_wrap"}
# Two `rng_uniform`s draw other numbers. A custom backward pass need not be linear, so it must not
# be given the sum of several objectives' cotangents, as clipping shows.
UNSHAREABLE = {"rng_uniform", "custom_vjp_call", "custom_lin"}


def can_be_rewritten(trace: Trace) -> bool:
    if not TESTED_JAX[0] <= jax.__version_info__[:2] <= TESTED_JAX[1]:
        return False
    # Side effects, and a user who is debugging, want the function called as it stands.
    if trace.jaxpr.effects or jax.config.values["jax_disable_jit"] or trace.identity is None:
        return False
    return all(map(_is_understood, equations_in(trace.jaxpr.eqns)))


def _is_understood(equation: JaxprEqn) -> bool:
    name, settings = equation.primitive.name, equation.params
    if name in UNSHAREABLE or not (name in UNLISTED or equation.primitive in _exported()):
        return False
    avals = [aval_of(var) for var in (*equation.invars, *equation.outvars)]
    if not all(
        type(x) is jax.core.ShapedArray and not x.sharding.mesh.explicit_axes for x in avals
    ):
        return False
    # The graph takes the body out of a `jit`, which would drop what that was told.
    return name != "jit" or not (
        any(isinstance(x, jax.sharding.Sharding) for x in settings["in_shardings"])
        or any(isinstance(x, jax.sharding.Sharding) for x in settings["out_shardings"])
        or any((*settings["in_layouts"], *settings["out_layouts"]))
    )


@functools.cache
def _exported() -> set[Primitive]:
    modules = primitives, jax.lax, jax.lax.linalg
    return {x for module in modules for x in vars(module).values() if isinstance(x, Primitive)}


def can_be_mapped(operations: Sequence[Operation]) -> bool:
    """Whether they draw the same random bits under `vmap`, which "rbg" keys do not."""
    equations = [x.equation for x in operations if x.equation is not None]
    equations += [each for x in operations if x.traced is not None for each in x.traced.eqns]
    return not any(
        equation.primitive.name in ("rng_bit_generator", "rng_uniform")
        or any(is_tied_to_batch(x.aval) for x in equation.invars)
        for equation in equations_in(equations)
    )
