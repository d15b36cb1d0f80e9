"""Finding objectives and constraints that have no gradient, such as a count or a hard rate.

Their value changes with the parameters while their gradient is zero everywhere, so no step can see
them. The trace tells whether there may be one. Only then is anything compiled and run.
"""

import contextlib
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._base import checks
from jax_smoo._base.tracing import under_transformation
from jax_smoo._base.trees import unsharded, wave
from jax_smoo._base.types import Params
from jax_smoo._compiling import questions
from jax_smoo._compiling.cache import QUICK_COMPILING, compiled, on_cpu
from jax_smoo._compiling.retracing import Trace, remembered
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.models.model import with_leaves
from jax_smoo._problem.objectives import Sample

# The points that are tried, as a multiple of the start and a distance from there, in units of each
# array's size. Only at zero does a count of the nonzero entries change.
PROBES = np.array([(1, 0), (0, 0), (1, 0.1), (1, 1), (1, -1), (1, 10), (1, -10), (1, 1e3)], "f")
WAY_OUT = (
    "That happens through a comparison, round or argmax. Write a smooth stand-in, such as "
    "jax.nn.sigmoid(x / width) for x > 0; or keep the hard value and borrow that gradient, with "
    "the straight-through estimate smooth + jax.lax.stop_gradient(hard - smooth)."
)


def lack_gradient(problem: CheckedProblem) -> np.ndarray:
    """Returns whether each objective, and then each constraint, has no gradient.

    Under a transformation nothing can be told, and all are taken to have one.
    """
    none = np.zeros(problem.objectives.count + len(problem.is_equality), bool)
    if under_transformation():
        return none
    functions = CheckedProblem(objectives=problem.objectives, constraints=problem.constraints)
    # If this fails, the run will say why, or does not need the derivative that failed.
    with contextlib.suppress(Exception):
        if remembered(_is_worth_probing, functions, problem.shapes(), problem.sample_shapes()):
            return _probed(problem)
    return none


def _probed(problem: CheckedProblem) -> np.ndarray:
    """Returns which functions had no slope at any probe, and yet more than one value."""
    probe = compiled(_at_probes, on_cpu(QUICK_COMPILING))
    with jax.set_mesh(None), jax.debug_nans(False), jax.debug_infs(False):
        values, slopes = map(np.asarray, probe(unsharded(problem)))
    is_level = (slopes == 0) & np.isfinite(values)
    highest = values.max(axis=0, where=is_level, initial=-np.inf)
    lowest = values.min(axis=0, where=is_level, initial=np.inf)
    return (highest > lowest) & ~(slopes > 0).any(axis=0)


def warn_of_objectives(problem: CheckedProblem, names: Sequence[str], rows: np.ndarray) -> None:
    """Warns of the objectives that have no gradient, and a weight in any of these rows."""
    has_weight = (rows > 0).reshape(-1, len(names)).any(axis=0)
    is_unseen = lack_gradient(problem) & has_weight
    if is_unseen.any():
        message = f"{without_gradient(names, is_unseen)}, so no step follows its weight. {WAY_OUT}"
        checks.warn(message, checks.ConvergenceWarning)


def without_gradient(names: Sequence[str], is_chosen: np.ndarray) -> str:
    """Returns the beginning of a sentence about the chosen functions."""
    listed = checks.listing([name for name, x in zip(names, is_chosen, strict=True) if x])
    subject = listed if is_chosen.sum() == 1 else f"each of {listed}"
    return f"{subject} has no gradient: it was zero wherever it was tried, though the value changed"


def _is_worth_probing(functions: CheckedProblem, params: Params, sample: Sample) -> bool:
    trace = Trace.of(functions.losses_and_constraints, params, sample)
    if not questions.is_safe_anywhere(trace):
        return False
    is_parameter = [True] * len(jax.tree.leaves(params)) + [False] * len(jax.tree.leaves(sample))
    count = max(functions.objectives.count, len(functions.is_equality))
    return not questions.seems_smooth(trace, is_parameter, count)


def _at_probes(problem: CheckedProblem) -> tuple[jax.Array, jax.Array]:
    """Returns the values and the sizes of the slopes on a minibatch, `(probes, functions)` each."""
    start = problem.start(jax.random.key(0), 0)
    sample = problem.first_sample()
    floats = {
        i: leaf
        for i, leaf in enumerate(jax.tree.leaves(start))
        if jnp.issubdtype(leaf.dtype, jnp.inexact) and i not in problem.model.carried
    }

    def outputs(floats: dict[int, jax.Array]) -> jax.Array:
        parts = problem.losses_and_constraints(with_leaves(start, floats), sample)
        return jnp.concatenate([part.astype(float) for part in parts])

    def at(probe: jax.Array) -> tuple[jax.Array, jax.Array]:
        moved = with_leaves(start, {i: _moved(x, *probe) for i, x in floats.items()})
        leaves = jax.tree.leaves(problem.clip(moved))
        return _with_slopes(outputs, {i: leaves[i] for i in floats})

    return lax.map(at, PROBES)


def _moved(leaf: jax.Array, multiple: jax.Array, distance: jax.Array) -> jax.Array:
    size = jnp.abs(leaf).max(initial=0).astype(np.float32)
    step = distance * jnp.where(size > 0, size, 1) * wave(leaf)
    return multiple.astype(leaf.dtype) * leaf + step.astype(leaf.dtype)


def _with_slopes(
    function: Callable[[Params], jax.Array], point: Params
) -> tuple[jax.Array, jax.Array]:
    """Returns the function's values, and for each a number that is zero if it has no slope.

    One pass in forward mode serves all outputs. A custom backward rule does not allow that.
    """
    if not questions.has_custom_vjp(Trace.of(function, point)):
        direction = jax.tree.map(lambda x: wave(x).astype(x.dtype), point)
        values, slopes = jax.jvp(function, (point,), (direction,))
        return values, jnp.abs(slopes)
    values, pull_back = jax.vjp(function, point)

    def slope(number: jax.Array) -> jax.Array:
        gradient = pull_back(jax.nn.one_hot(number, len(values), dtype=values.dtype))
        sizes = [jnp.abs(x).sum().astype(float) for x in jax.tree.leaves(gradient)]
        return jnp.stack(sizes).sum()

    return values, lax.map(slope, jnp.arange(len(values)))
