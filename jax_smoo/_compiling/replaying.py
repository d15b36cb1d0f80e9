"""Running a trace otherwise than as it was written: in double precision, or without its logging."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jax_smoo._base.types import Array, PyTree
from jax_smoo._compiling.cache import QUICK_COMPILING, executable, on_cpu, traced
from jax_smoo._compiling.jaxprs import without_reports
from jax_smoo._compiling.placement import ONE_CORE_OPTIONS
from jax_smoo._compiling.retracing import Trace, snapshot
from jax_smoo._compiling.widening import can_be_widened, in_double


def can_run_in_double(trace: Trace) -> bool:
    return can_be_widened(trace.jaxpr.jaxpr)


def host_function(
    function: Callable[..., jax.Array],
    fixed: PyTree,
    examples: Sequence[np.ndarray],
    *,
    dtype: np.dtype,
    is_double: bool,
    device: jax.Device,
) -> Callable[..., np.ndarray]:
    """Compiles `function(*fixed, *arrays)` for one core, as a function of float64 NumPy arrays.

    Args:
      examples: arrays of the shapes that it will be called with.
      dtype: that of the arrays which `function` is written for.
      is_double: whether to compute in float64 all the same.
      device: where the fixed arguments are kept.
    """
    closed = traced(function, *fixed, *(x.astype(dtype) for x in examples)).jaxpr
    constants = [*map(snapshot, closed.consts), *jax.tree.leaves(fixed)]
    needs_x64 = is_double or jax.config.values["jax_enable_x64"]
    working_dtype = np.dtype(float) if is_double else dtype

    def run(*operands: jax.Array) -> list[jax.Array]:
        if is_double:
            return in_double(closed.jaxpr, *operands)
        count = len(closed.consts)
        return jax.core.eval_jaxpr(closed.jaxpr, operands[:count], *operands[count:])

    with jax.enable_x64(needs_x64):
        inputs = [x.astype(working_dtype) for x in examples]
        trace = Trace.of(run, *constants, *inputs)
        constants = jax.device_put([*trace.jaxpr.consts, *constants], device)
        options = on_cpu(tuple(ONE_CORE_OPTIONS.items()))
        code = executable(trace, [*constants, *inputs], options).result()

    def call(*arrays: np.ndarray) -> np.ndarray:
        with jax.enable_x64(needs_x64):
            results = code(*constants, *(x.astype(working_dtype) for x in arrays))
            return np.asarray(results[0], float)

    return call


def run_silently(
    trace: Trace, argument: np.ndarray, as_concrete: Callable[[jax.Array], Array]
) -> list[np.ndarray] | None:
    """Runs a trace once, without its prints and callbacks, even under a transformation.

    `as_concrete` is applied to each array that the trace closes over, which may be a tracer.
    Returns the leaves of the result, or None if it has an effect that cannot be left out.
    """
    silent = dataclasses.replace(trace, jaxpr=without_reports(trace.jaxpr))
    if silent.jaxpr.effects:
        return None
    leaves = [*map(as_concrete, silent.jaxpr.consts), argument]
    with jax.core.eval_context():
        code = executable(silent, leaves, QUICK_COMPILING).result()
        return [np.asarray(leaf) for leaf in code(*leaves)]
