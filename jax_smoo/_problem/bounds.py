"""The values that each parameter may take: its bounds, and whether it must be whole."""

from collections.abc import Container, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_smoo._base.tracing import is_traced
from jax_smoo._base.trees import on_host
from jax_smoo._base.types import Array, Params, PyTree
from jax_smoo._problem.data import row_orders
from jax_smoo._problem.names import Labelled

Bounds: TypeAlias = tuple[Params, Params]
# Bounds that lie so many times further apart than a parameter's size, or than 1, say nothing of
# its scale. People write 1e20 or 1e30 for "no bound".
REMOTE = 1e10


def check_bounds(bounds: PyTree, shapes: Params) -> Bounds | None:
    """Returns (low, high) as two trees like the parameters, however the user wrote them."""
    if bounds is None:
        return None
    sides = _sides(bounds, shapes)
    try:
        with jax.ensure_compile_time_eval():
            given_low, given_high = sides
            low = _filled(given_low, shapes, unbounded=-np.inf)
            high = _filled(given_high, shapes, unbounded=np.inf)
    except (ValueError, TypeError):
        raise ValueError(
            f"bounds must be (low, high), each None, a number or a tree of arrays like the "
            f"parameters, {_shapes_only(shapes)!r:.120}; got {bounds!r:.120}."
        ) from None
    if is_traced((low, high)):
        return low, high

    leaves = map(jax.tree.leaves, (low, high, shapes))
    for lower, upper, like in zip(*leaves, strict=True):
        if not (np.asarray(lower) <= np.asarray(upper)).all():
            raise ValueError(f"bounds must have low <= high everywhere, got {bounds!r:.120}.")
        if jnp.issubdtype(like.dtype, jnp.complexfloating) and np.isfinite([lower, upper]).any():
            raise ValueError(
                "bounds limit a complex parameter, but complex numbers have no order; give it "
                "None, and pass the solver a projection instead."
            )
    return low, high


def check_integer(integer: PyTree, shapes: Params, bounds: Bounds | None) -> Params | None:
    """Returns a tree like the parameters, with 1 for the whole ones; None if there are none."""
    if isinstance(integer, Mapping) and isinstance(shapes, dict):
        given = dict.fromkeys(shapes, False) | dict(integer)
    else:
        given = integer
    try:
        if any(np.asarray(leaf).dtype != bool for leaf in jax.tree.leaves(given)):
            raise TypeError
        with jax.ensure_compile_time_eval():
            marks = on_host(_filled(given, shapes, 0))
    except (ValueError, TypeError):
        raise ValueError(
            f"integer must be True, or booleans in a tree or an array like the parameters, "
            f"{_shapes_only(shapes)!r:.120}; got {integer!r:.120}. To mark "
            f"variables by their numbers, pass np.isin(np.arange(size), numbers)."
        ) from None

    likes = jax.tree.leaves(shapes)
    for i, (path, marked) in enumerate(jax.tree.leaves_with_path(marks)):
        if marked.any() and jnp.issubdtype(likes[i].dtype, jnp.complexfloating):
            raise ValueError(f"integer marks init{keystr(path)}, which is complex; mark it False.")
        if bounds is not None and not is_traced(bounds):
            low, high = (np.asarray(jax.tree.leaves(side)[i]) for side in bounds)
            _check_whole_between(low[marked > 0], high[marked > 0], keystr(path))
    return marks if any(marked.any() for marked in jax.tree.leaves(marks)) else None


def _check_whole_between(low: np.ndarray, high: np.ndarray, path: str) -> None:
    is_empty = np.ceil(low) > high
    if is_empty.any():
        raise ValueError(
            f"integer marks init{path}, but no whole number lies between its "
            f"bounds {low[is_empty][0]:g} and {high[is_empty][0]:g}; widen them."
        )


def _shapes_only(shapes: Params) -> PyTree:
    return jax.tree.map(lambda like: like.shape, shapes)


def excess_over(bounds: Bounds, lanes: Params, ignored: Container[int]) -> np.ndarray:
    """Returns the farthest that a parameter lies outside its bounds, with shape (lanes,).

    The leaves whose numbers are in `ignored` do not count.
    """
    found = np.zeros(len(jax.tree.leaves(lanes)[0]))
    leaves = map(jax.tree.leaves, (lanes, *bounds))
    for i, (leaf, lower, upper) in enumerate(zip(*leaves, strict=True)):
        if not jnp.issubdtype(leaf.dtype, jnp.floating) or i in ignored:
            continue
        x = _as_held(leaf, leaf.dtype)
        low = _as_held(lower, leaf.dtype)
        high = _as_held(upper, leaf.dtype)
        with np.errstate(invalid="ignore"):
            outside = np.fmax(low - x, x - high).reshape(len(found), -1)
        farthest = np.fmax.reduce(outside, axis=1, initial=0)
        found = np.fmax(found, farthest)
    return found


def _as_held(array: Array, dtype: np.dtype) -> np.ndarray:
    """Returns `array` in float64 on the host, rounded as `dtype` would hold it."""
    return np.asarray(array).astype(dtype).astype(float)


def fractional_part(integer: Params, lanes: Params) -> np.ndarray:
    """Returns the farthest that a marked parameter lies from a whole number, shaped (lanes,)."""
    found = np.zeros(len(jax.tree.leaves(lanes)[0]))
    for marks, leaf in zip(jax.tree.leaves(integer), jax.tree.leaves(lanes), strict=True):
        is_marked = np.asarray(marks) > 0
        if is_marked.any():
            x = np.asarray(leaf).astype(float)[:, is_marked]
            with np.errstate(invalid="ignore"):
                distances = np.abs(x - np.round(x))
                found = np.fmax(found, np.fmax.reduce(distances, axis=1))
    return found


def _sides(bounds: PyTree, shapes: Params) -> PyTree:
    """Returns (low, high), from that or from a pair for each parameter.

    What is in no known form is returned as it is.
    """
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if isinstance(bounds, Mapping) and isinstance(shapes, dict):
        pairs = dict.fromkeys(shapes, (None, None)) | dict(bounds)
        if len(pairs) == len(shapes) and all(map(_is_pair, pairs.values())):
            low = {name: pair[0] for name, pair in pairs.items()}
            high = {name: pair[1] for name, pair in pairs.items()}
            return low, high
    if _are_pairs(bounds, shapes):
        return list(zip(*bounds, strict=True))
    if _is_pair(bounds):
        low, high = bounds
        orders = row_orders({"bounds[0]": low, "bounds[1]": high})
        if orders:
            return low, high.iloc[orders["bounds[1]"]]
    return bounds


def _is_pair(given: object) -> bool:
    return isinstance(given, list | tuple) and len(given) == 2


def _are_pairs(bounds: PyTree, shapes: Params) -> bool:
    """Whether these are bounds as SciPy takes them, a (low, high) for each entry of one vector."""
    if not isinstance(shapes, jax.ShapeDtypeStruct) or shapes.ndim != 1:
        return False
    if isinstance(bounds, np.ndarray | jax.Array):
        return bounds.shape == (*shapes.shape, 2) and bounds.shape != (2, 2)
    if not (isinstance(bounds, list | tuple) and all(map(_is_pair, bounds))):
        return False
    if len(bounds) != 2 or shapes.shape != (2,):
        return shapes.shape == (len(bounds),)
    if isinstance(bounds, tuple) and all(isinstance(side, list) for side in bounds):
        return False
    return _are_two_pairs(bounds)


def _are_two_pairs(bounds: PyTree) -> bool:
    """Whether ((a, b), (c, d)), for two variables, is a pair for each rather than (low, high).

    The reading in which each low is below its high wins.
    """
    (a, b), (c, d) = np.array(bounds, float)
    # A None has become NaN, which these negated comparisons let pass.
    as_sides = not (a >= c or b >= d)
    as_pairs = not (a >= b or c >= d)
    readings_agree = b == c
    sides_cross = a > c or b > d
    if as_sides == as_pairs and not (readings_agree or sides_cross):
        raise ValueError(
            f"bounds {bounds!r} could be (low, high) or a pair for each of the two variables; "
            f"pass (low, high) as a tuple of two lists or arrays."
        )
    # Equal ends fix a variable, so they are no reason to choose a reading that cannot hold.
    pairs_cross = a > b or c > d
    return (as_pairs and not as_sides) or (sides_cross and not pairs_cross)


def _filled(side: PyTree, shapes: Params, unbounded: float) -> Params:
    """Returns `side`, a prefix of the parameters' tree, with an entry for every parameter.

    Where `side` has None, the entries are `unbounded`.
    """
    if shapes is None:
        return None
    if jax.tree_util.all_leaves([shapes]):
        if isinstance(side, Labelled):
            side = side.to_numpy()
        side = jax.tree.map(lambda x: unbounded if x is None else x, side, is_leaf=_is_none)
        return jnp.broadcast_to(jnp.asarray(side, float), shapes.shape)
    if isinstance(side, Labelled) and isinstance(shapes, dict):
        side = dict(side.items())  # type: ignore[attr-defined]
    if side is None or jax.tree_util.all_leaves([side]):
        if isinstance(side, Labelled):
            raise TypeError
        return jax.tree.map(lambda like: _filled(side, like, unbounded), shapes)
    return jax.tree.map(
        lambda child, part: _filled(part, child, unbounded),
        shapes,
        side,
        is_leaf=lambda node: node is not shapes,
    )


def _is_none(node: object) -> bool:
    return node is None
