"""The values that each parameter may take: its bounds, and whether it must be whole."""

from collections.abc import Container, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_smoo._base.tracing import is_traced
from jax_smoo._base.trees import on_host
from jax_smoo._base.types import Params, PyTree
from jax_smoo._problem.data import row_orders
from jax_smoo._problem.names import Labelled

Bounds: TypeAlias = tuple[Params, Params]
# Bounds that lie so many times further apart than a parameter's size, or than 1, say nothing of
# its scale. People write 1e20 or 1e30 for "no bound".
REMOTE = 1e10


def check_bounds(bounds: PyTree, shapes: Params) -> Bounds | None:
    """The ways in which people write bounds, as two trees like the parameters."""
    if bounds is None:
        return None
    sides = _sides(bounds, shapes)
    try:
        with jax.ensure_compile_time_eval():
            low, high = (
                _filled(side, shapes, unbounded)
                for side, unbounded in zip(sides, (-np.inf, np.inf), strict=True)
            )
    except (ValueError, TypeError):
        raise ValueError(
            f"bounds must be (low, high), each None, a number or a tree of arrays like the "
            f"parameters, {jax.tree.map(lambda x: x.shape, shapes)!r:.120}; got {bounds!r:.120}."
        ) from None
    if is_traced((low, high)):
        return low, high
    for a, b, like in zip(*map(jax.tree.leaves, (low, high, shapes)), strict=True):
        if not (np.asarray(a) <= np.asarray(b)).all():
            raise ValueError(f"bounds must have low <= high everywhere, got {bounds!r:.120}.")
        if jnp.issubdtype(like.dtype, jnp.complexfloating) and np.isfinite([a, b]).any():
            raise ValueError(
                "bounds limit a complex parameter, but complex numbers have no order; give it "
                "None, and pass the solver a projection instead."
            )
    return low, high


def check_integer(integer: PyTree, shapes: Params, bounds: Bounds | None) -> Params | None:
    """A tree like the parameters, with 1 for those that must be whole; None if none must."""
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
            f"{jax.tree.map(lambda x: x.shape, shapes)!r:.120}; got {integer!r:.120}. To mark "
            f"variables by their numbers, pass np.isin(np.arange(size), numbers)."
        ) from None
    for i, (path, marked) in enumerate(jax.tree.leaves_with_path(marks)):
        if marked.any() and jnp.issubdtype(jax.tree.leaves(shapes)[i].dtype, jnp.complexfloating):
            raise ValueError(f"integer marks init{keystr(path)}, which is complex; mark it False.")
        if bounds is not None and not is_traced(bounds):
            low, high = (np.asarray(jax.tree.leaves(side)[i])[marked > 0] for side in bounds)
            if (is_empty := np.ceil(low) > high).any():
                raise ValueError(
                    f"integer marks init{keystr(path)}, but no whole number lies between its "
                    f"bounds {low[is_empty][0]:g} and {high[is_empty][0]:g}; widen them."
                )
    return marks if any(marked.any() for marked in jax.tree.leaves(marks)) else None


def excess_over(bounds: Bounds, lanes: Params, ignored: Container[int]) -> np.ndarray:
    """For each lane, the farthest that a parameter lies outside. `ignored` numbers leaves."""
    found = np.zeros(len(jax.tree.leaves(lanes)[0]))
    for i, leaves in enumerate(zip(*map(jax.tree.leaves, (lanes, *bounds)), strict=True)):
        if jnp.issubdtype(leaves[0].dtype, jnp.floating) and i not in ignored:
            x, low, high = (np.asarray(y).astype(leaves[0].dtype).astype(float) for y in leaves)
            with np.errstate(invalid="ignore"):
                outside = np.fmax(low - x, x - high).reshape(len(found), -1)
            found = np.fmax(found, np.fmax.reduce(outside, axis=1, initial=0))
    return found


def fractional_part(integer: Params, lanes: Params) -> np.ndarray:
    """For each lane, the farthest that a marked parameter lies from a whole number."""
    found = np.zeros(len(jax.tree.leaves(lanes)[0]))
    for marks, leaf in zip(jax.tree.leaves(integer), jax.tree.leaves(lanes), strict=True):
        if (is_marked := np.asarray(marks) > 0).any():
            x = np.asarray(leaf).astype(float)[:, is_marked]
            with np.errstate(invalid="ignore"):
                found = np.fmax(found, np.fmax.reduce(np.abs(x - np.round(x)), axis=1))
    return found


def _sides(bounds: PyTree, shapes: Params) -> PyTree:
    """(low, high), from that or from a pair for each parameter."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if isinstance(bounds, Mapping) and isinstance(shapes, dict):
        pairs = dict.fromkeys(shapes, (None, None)) | dict(bounds)
        if len(pairs) == len(shapes) and all(map(_is_pair, pairs.values())):
            return [{name: pair[side] for name, pair in pairs.items()} for side in (0, 1)]
    if _are_pairs(bounds, shapes):
        return list(zip(*bounds, strict=True))
    if _is_pair(bounds):
        for rows in row_orders({"bounds[0]": bounds[0], "bounds[1]": bounds[1]}).values():
            return bounds[0], bounds[1].iloc[rows]
    return bounds


def _is_pair(given: object) -> bool:
    return isinstance(given, list | tuple) and len(given) == 2


def _are_pairs(bounds: PyTree, shapes: Params) -> bool:
    """Whether these are bounds as SciPy takes them, a (low, high) for each entry of one vector."""
    if not isinstance(shapes, jax.ShapeDtypeStruct) or shapes.ndim != 1:
        return False
    if isinstance(bounds, np.ndarray | jax.Array):
        return bounds.shape == (*shapes.shape, 2) != (2, 2)
    if not (isinstance(bounds, list | tuple) and all(map(_is_pair, bounds))):
        return False
    if len(bounds) != 2 or shapes.shape != (2,):
        return shapes.shape == (len(bounds),)
    if isinstance(bounds, tuple) and all(isinstance(side, list) for side in bounds):
        return False
    (a, b), (c, d) = np.array(bounds, float)
    as_sides, as_pairs = not (a >= c or b >= d), not (a >= b or c >= d)
    if as_sides == as_pairs and not (b == c or (not as_sides and (a > c or b > d))):
        raise ValueError(
            f"bounds {bounds!r} could be (low, high) or a pair for each of the two variables; "
            f"pass (low, high) as a tuple of two lists or arrays."
        )
    return as_pairs and not as_sides


def _filled(side: PyTree, shapes: Params, unbounded: float) -> Params:
    """`side`, a prefix of the parameters' tree, with an entry for every parameter."""
    if shapes is None:
        return None
    if jax.tree_util.all_leaves([shapes]):
        side = side.to_numpy() if isinstance(side, Labelled) else side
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
