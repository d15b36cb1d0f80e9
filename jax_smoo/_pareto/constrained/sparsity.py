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
    # It raises all kinds of errors for operations that it does not know, and JAX does for those
    # without a second derivative. It also warns of dense patterns, which are no fault here.
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        _add_jacobian(functions)
        entries = functions.size * _entries_in_a_column(functions, functions.example)
        if entries <= HESSIAN_ENTRIES:
            _add_hessian(functions)


def _add_jacobian(functions: Functions) -> None:
    q = functions.q
    example = functions.example.astype(functions.dtype)
    colouring = asdex.jacobian_coloring(lambda x: outputs(functions.given, x)[q:], example)
    jacobian = functions.on_host(_jacobian, Static(colouring))
    # If it fails, it must do so before it replaces the dense one.
    jacobian(functions.example)

    of_objectives = np.indices((q, functions.size)).reshape(2, -1)
    of_constraints = [colouring.sparsity.rows + q, colouring.sparsity.cols]
    functions.pattern = np.hstack([of_objectives, of_constraints])
    functions.jacobian = jacobian


def _add_hessian(functions: Functions) -> None:
    example = functions.example.astype(functions.dtype)
    weights = np.ones(functions.count, functions.dtype)
    colouring = asdex.hessian_coloring(
        lambda x, weights: outputs(functions.given, x) @ weights, example, weights
    )
    rows, columns = colouring.sparsity.rows, colouring.sparsity.cols
    hessian = functions.on_host(_hessian, Static(colouring))
    # If it fails, it must do so before a solver relies on it.
    hessian(functions.example, weights)

    functions.hessian = hessian
    functions.hessian_pattern = np.stack([rows, columns])[:, rows >= columns]


def _entries_in_a_column(functions: Functions, x: np.ndarray) -> float:
    """Returns the entries in a typical column of the Hessian.

    They are counted as the columns of the Jacobian that change with one variable.
    """
    here = functions.jacobian(x)
    counts = []
    for i in np.linspace(0, len(x) - 1, 5).astype(int):
        moved = np.where(np.arange(len(x)) == i, 1.001 * x + 1e-6, x)
        has_changed = functions.jacobian(moved) != here
        columns = np.unique(functions.pattern[1, has_changed])
        counts.append(len(columns))
    return float(np.median(counts))


def _jacobian(
    given: FlatProblem, colouring: Static[asdex.ColoredPattern], x: jax.Array
) -> jax.Array:
    """Returns the objectives' gradients and then the constraints' entries, as one vector."""
    q = given.problem.objectives.count
    gradients = jax.jacrev(lambda x: outputs(given, x)[:q])(x)
    compressed = asdex.compressed_jacobian_from_coloring(
        lambda x: outputs(given, x)[q:], colouring.value
    )(x)
    of_objectives = gradients.ravel()
    of_constraints = asdex.decompress_data(compressed, colouring.value)
    return jnp.concatenate([of_objectives, of_constraints])


def _hessian(
    given: FlatProblem, colouring: Static[asdex.ColoredPattern], x: jax.Array, weights: jax.Array
) -> jax.Array:
    """Returns the entries in the lower triangle of the Hessian of the outputs' weighted sum."""
    compressed = asdex.compressed_hessian_from_coloring(
        lambda x, weights: outputs(given, x) @ weights, colouring.value
    )(x, weights)
    pattern = colouring.value.sparsity
    return asdex.decompress_data(compressed, colouring.value)[pattern.rows >= pattern.cols]
