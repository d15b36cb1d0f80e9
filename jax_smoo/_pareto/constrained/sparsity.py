"""Sparse derivatives, whose patterns `asdex` reads off the trace and colours.

Columns that share no row are found in one pass (Gebremedhin, Manne and Pothen, 2005). A single
dense row would leave no two such columns, so the objectives get a backward pass each instead.
"""

import contextlib
import warnings

import asdex
import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._base.tracing import Static
from jax_smoo._pareto.constrained.functions import FlatProblem, Functions, outputs

# Reading a pattern takes far longer than an evaluation. With more work than this for each variable
# and constraint, the functions are hardly sparse, and it is not tried.
WORK_PER_ROW = 500
# With more entries than about this, IPOPT estimates the Hessian from gradients.
HESSIAN_ENTRIES = 300_000


def make_sparse(functions: Functions, work: float) -> None:
    """Gives `functions` what can be had of a sparse Jacobian and Hessian."""
    if work > WORK_PER_ROW * (functions.size + functions.count) or not functions.is_reversible:
        return
    q, n, x = functions.q, functions.size, functions.example
    # It raises all kinds of errors for operations that it does not know, and JAX does for those
    # without a second derivative. It also warns of dense patterns, which are no fault here.
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        own, weights = x.astype(functions.dtype), np.ones(functions.count, functions.dtype)
        colouring = asdex.jacobian_coloring(lambda x: outputs(functions.given, x)[q:], own)
        jacobian = functions.on_host(_jacobian, Static(colouring))
        jacobian(x)
        found = [colouring.sparsity.rows + q, colouring.sparsity.cols]
        functions.pattern = np.hstack([np.indices((q, n)).reshape(2, -1), found])
        functions.jacobian = jacobian

        if n * _entries_in_a_column(functions, x) > HESSIAN_ENTRIES:
            return
        colouring = asdex.hessian_coloring(
            lambda x, weights: outputs(functions.given, x) @ weights, own, weights
        )
        rows, columns = colouring.sparsity.rows, colouring.sparsity.cols
        hessian = functions.on_host(_hessian, Static(colouring))
        hessian(x, weights)
        functions.hessian = hessian
        functions.hessian_pattern = np.stack([rows, columns])[:, rows >= columns]


def _entries_in_a_column(functions: Functions, x: np.ndarray) -> float:
    """Of the Hessian, typically: the derivatives that change with one variable."""
    here, counts = functions.jacobian(x), []
    for i in np.linspace(0, len(x) - 1, 5).astype(int):
        there = functions.jacobian(np.where(np.arange(len(x)) == i, 1.001 * x + 1e-6, x))
        counts.append(len(np.unique(functions.pattern[1, there != here])))
    return float(np.median(counts))


def _jacobian(
    given: FlatProblem, colouring: Static[asdex.ColoredPattern], x: jax.Array
) -> jax.Array:
    q = given.problem.objectives.count
    gradients = jax.jacrev(lambda x: outputs(given, x)[:q])(x)
    compressed = asdex.compressed_jacobian_from_coloring(
        lambda x: outputs(given, x)[q:], colouring.value
    )(x)
    return jnp.concatenate([gradients.ravel(), asdex.decompress_data(compressed, colouring.value)])


def _hessian(
    given: FlatProblem, colouring: Static[asdex.ColoredPattern], x: jax.Array, weights: jax.Array
) -> jax.Array:
    """Its lower triangle."""
    compressed = asdex.compressed_hessian_from_coloring(
        lambda x, weights: outputs(given, x) @ weights, colouring.value
    )(x, weights)
    pattern = colouring.value.sparsity
    return asdex.decompress_data(compressed, colouring.value)[pattern.rows >= pattern.cols]
