"""Joining fronts, given as dictionaries of their fields."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_smoo._base.trees import is_key
from jax_smoo._base.types import Array, PyTree
from jax_smoo._front import outcome
from jax_smoo._front.aims import Aims
from jax_smoo._front.history import History
from jax_smoo._problem.models.base import require_same
from jax_smoo._problem.models.frameworks import arrays_of, map_arrays


def reordered(front: dict[str, PyTree], names: tuple[str, ...]) -> dict[str, PyTree]:
    """Returns the fields that have an axis of objectives, with those in the order of `names`."""
    order = [front["names"].index(name) for name in names]
    history = front["history"]
    if history is not None:
        history = History(history.iterations, history.values[..., order])
    errors = front["errors"]
    return {
        "names": names,
        "maximize": tuple(front["maximize"][k] for k in order),
        "values": front["values"][:, order],
        "errors": None if errors is None else errors[:, order],
        "_bootstrap": jax.tree.map(lambda x: x[..., order], front["_bootstrap"]),
        **Aims.of(front).beside(front["names"], names).as_fields(),
        "history": history,
    }


def joined(fronts: list[dict[str, PyTree]], by_lane: Sequence[str]) -> dict[str, PyTree]:
    """Returns the fields of a front with the lanes of all `fronts`, one after another.

    `by_lane` names the fields that are simply concatenated. The objectives take the first front's
    order, and the entries of `fronts` are replaced to match.
    """
    first = fronts[0]
    for i, front in enumerate(fronts):
        if set(front["names"]) == set(first["names"]):
            fronts[i] = front | reordered(front, first["names"])
        _check_same_problem(fronts[i], first, i)

    resamples = {x["_bootstrap"].deviations.shape[1] for x in fronts if x["_bootstrap"]}
    if len(resamples) > 1:
        fronts[0] = first | {"_bootstrap": None}
    fields = {name: _stacked([front[name] for front in fronts]) for name in by_lane}
    fields |= Aims.joined([Aims.of(front) for front in fronts]).as_fields()
    fields["annotations"] = _joined_annotations(fronts)
    fields["_maximised_annotations"] = _joined_directions(fronts)
    fields["history"] = _joined_history([front["history"] for front in fronts])
    fields["_constraints"] = max(front["_constraints"] for front in fronts)
    fields["_outcome"] = outcome.joined([front["_outcome"] for front in fronts])
    return fields


def _check_same_problem(front: dict[str, PyTree], first: dict[str, PyTree], i: int) -> None:
    for what, mine, theirs in (
        ("objectives", front["names"], first["names"]),
        (
            "been trained on the objectives",
            *(x["_aim_names"] or x["names"] for x in (front, first)),
        ),
        ("maximize", front["maximize"], first["maximize"]),
        ("parameters", _layout(front["params"]), _layout(first["params"])),
    ):
        if mine != theirs:
            raise ValueError(
                f"fronts[{i}] has {what} {mine!r:.200} and fronts[0] has {theirs!r:.200}; only "
                f"fronts of one problem can be joined. To compare others, pass a list of them "
                f"to smoo.plots.fronts or smoo.metrics."
            )
    if front["_base"] and first["_base"]:
        require_same(first["_base"], front["_base"], f"fronts[{i}]", "fronts[0]")


def _joined_history(histories: list[PyTree]) -> History | None:
    """Returns None unless every front has a history, and all were recorded at the same times."""
    iterations = [None if history is None else history.iterations for history in histories]
    if not _alike(iterations):
        return None
    values = _stacked([history.values for history in histories])
    return History(histories[0].iterations, values)


def _joined_annotations(fronts: list[dict[str, PyTree]]) -> dict[str, np.ndarray]:
    """Returns every annotation that any front has, with NaN for the lanes of those that lack it."""
    names: dict[str, None] = {}
    for front in fronts:
        names |= dict.fromkeys(front["annotations"] or ())
    return {name: np.concatenate([_annotation(front, name) for front in fronts]) for name in names}


def _joined_directions(fronts: list[dict[str, PyTree]]) -> frozenset[str]:
    """Returns the annotations for which more is better, on which the fronts must agree."""
    maximised = frozenset().union(*(front["_maximised_annotations"] for front in fronts))
    for i, front in enumerate(fronts):
        disputed = (maximised - front["_maximised_annotations"]) & set(front["annotations"] or ())
        if disputed:
            raise ValueError(
                f"fronts[{i}] has less as better for the annotation {min(disputed)!r}, and another "
                f"front has more; annotate them with the same maximize=."
            )
    return maximised


def _annotation(front: dict[str, PyTree], name: str) -> np.ndarray:
    annotations = front["annotations"] or {}
    return annotations.get(name, np.full(len(front["values"]), np.nan))


def _layout(params: PyTree) -> dict[str, tuple[int, ...]]:
    """Returns the shape of one lane of each array.

    They are given by path, as two models that were built alike can differ in the identity of a
    function.
    """
    leaves = jax.tree.leaves_with_path(arrays_of(params))
    return {keystr(path): leaf.shape[1:] for path, leaf in leaves}


def _alike(arrays: list[np.ndarray | None]) -> bool:
    return all(x is not None and np.array_equal(x, np.asarray(arrays[0])) for x in arrays)


def _stacked(trees: list[PyTree]) -> PyTree:
    if any(tree is None for tree in trees):
        return None
    return map_arrays(_concatenated, *trees)


def _concatenated(*parts: Array) -> Array:
    return jnp.concatenate(parts) if is_key(parts[0]) else np.concatenate(parts)
