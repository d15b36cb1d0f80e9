"""`start=`: a front, one of its lanes, or bare parameters to go on from."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_smoo._base.checks import listing
from jax_smoo._base.tracing import is_traced
from jax_smoo._base.trees import is_key
from jax_smoo._base.types import Array, Params
from jax_smoo._front.front import Front
from jax_smoo._front.solution import Solution
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.models.base import Base, require_same


def check_start(start: Front | Solution | Params, problem: CheckedProblem) -> Params:
    """Returns the start's parameters in the problem's containers and dtypes.

    Every array gets a leading lane axis. It keeps any length that it has, and else has length 1.
    """
    params = start.params if isinstance(start, Front | Solution) else start
    _check_base(start, params, problem.base)
    if isinstance(start, Front) and isinstance(start._base, Base):
        # This problem may train more than the front's did.
        params = start._base.for_lanes(len(start), problem.model.held).put_into(params)
    params = problem.model.arrays(params, "start")

    wanted, structure = jax.tree.flatten_with_path(problem.shapes())
    if isinstance(params, list | tuple) and jax.tree_util.treedef_is_leaf(structure):
        params = jnp.asarray(params) if is_traced(params) else np.asarray(params)
    found = {keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(params)}
    shapes = {keystr(path): like for path, like in wanted}
    _check_paths(found, shapes)
    lane_shape = _lane_shape(found, shapes)

    leaves = [_cast(found[path], like, path) for path, like in shapes.items()]
    if not lane_shape:
        leaves = [leaf[None] for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)


def _check_paths(found: dict[str, Array], shapes: dict[str, jax.ShapeDtypeStruct]) -> None:
    unmatched = sorted(found.keys() ^ shapes.keys())
    if unmatched:
        paths = listing([path or "a bare array" for path in unmatched])
        raise ValueError(
            f"start must be a Front, a Solution or parameters laid out as the problem's init, "
            f"but only one of them has {paths}. A list of starts must be stacked: "
            f"jax.tree.map(lambda *x: jnp.stack(x), *starts)."
        )


def _lane_shape(
    found: dict[str, Array], shapes: dict[str, jax.ShapeDtypeStruct]
) -> tuple[int, ...]:
    """Returns `(lanes,)` if all the arrays have a lane axis, or `()` if none has; else raises."""
    first = next(iter(shapes))
    has_lane_axis = np.ndim(found[first]) > shapes[first].ndim
    lane_shape = np.shape(found[first])[:1] if has_lane_axis else ()
    for path, like in shapes.items():
        if np.shape(found[path]) != (*lane_shape, *like.shape) or lane_shape == (0,):
            raise ValueError(
                f"start{path} has shape {np.shape(found[path])}, and the problem's init "
                f"{like.shape}; give every array one leading axis more, with an entry for each "
                f"lane, or give none of them one."
            )
    return lane_shape


def _check_base(start: object, params: Params, base: Base | None) -> None:
    """A start sets only what is trained, so the rest of it must be the problem's own."""
    if base is None or is_traced((params, base)):
        return
    given = Base.within(params, base.arrays).arrays
    for path, leaf in given.items():
        if np.ndim(leaf) > base.arrays[path].ndim and (leaf == leaf[:1]).all():
            given[path] = leaf[0]
    theirs = start._base if isinstance(start, Front) else None
    if isinstance(theirs, Base):
        given |= {path: x for path, x in theirs.arrays.items() if path in base.arrays}
    elif theirs is not None:
        require_same(theirs, base, "the problem", "start")
    require_same(Base(given), base, "the problem", "start")


def _cast(leaf: Array, like: jax.ShapeDtypeStruct, path: str) -> Array:
    if not (is_traced(leaf) or (isinstance(leaf, jax.Array) and is_key(leaf))):
        leaf = np.asarray(leaf)
    if leaf.dtype == like.dtype:
        return leaf
    is_number = jnp.issubdtype(leaf.dtype, jnp.number) and jnp.issubdtype(like.dtype, jnp.number)
    if not is_number or (jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(like)):
        raise TypeError(f"start{path} has dtype {leaf.dtype}, and the problem's init {like.dtype}.")
    return leaf.astype(like.dtype)
