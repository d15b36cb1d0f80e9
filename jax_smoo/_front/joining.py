"""Joining fronts, given as dictionaries of their fields."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_smoo._base.trees import is_key
from jax_smoo._base.types import PyTree
from jax_smoo._front import outcome
from jax_smoo._front.aims import Aims
from jax_smoo._front.history import History
from jax_smoo._problem.models.base import require_same
from jax_smoo._problem.models.frameworks import arrays_of, map_arrays


def reordered(front: dict[str, PyTree], names: tuple[str, ...]) -> dict[str, PyTree]:
    """The fields that have an axis of objectives, with those in the order of `names`."""
    order, history = [front["names"].index(name) for name in names], front["history"]
    return {
        "names": names,
        "maximize": tuple(front["maximize"][k] for k in order),
        "values": front["values"][:, order],
        **Aims.of(front).reordered(order).as_fields(),
        "history": history and History(history.iterations, history.values[..., order]),
    }


def joined(fronts: list[dict[str, PyTree]], by_lane: Sequence[str]) -> dict[str, PyTree]:
    first = fronts[0]
    for i, front in enumerate(fronts):
        if set(front["names"]) == set(first["names"]):
            front = fronts[i] = front | reordered(front, first["names"])
        for what, mine, theirs in (
            ("objectives", front["names"], first["names"]),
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
    fields = {name: _stacked([front[name] for front in fronts]) for name in by_lane}
    fields |= Aims.joined([Aims.of(front) for front in fronts]).as_fields()
    fields["annotations"] = {
        name: np.concatenate([_annotation(front, name) for front in fronts])
        for name in {name: None for front in fronts for name in front["annotations"] or ()}
    }
    histories = [front["history"] for front in fronts]
    fields["history"] = None
    if _alike([history and history.iterations for history in histories]):
        fields["history"] = History(
            histories[0].iterations, _stacked([h.values for h in histories])
        )
    fields["_constraints"] = max(front["_constraints"] for front in fronts)
    fields["_outcome"] = outcome.joined([front["_outcome"] for front in fronts])
    return fields


def _annotation(front: dict[str, PyTree], name: str) -> np.ndarray:
    return (front["annotations"] or {}).get(name, np.full(len(front["values"]), np.nan))


def _layout(params: PyTree) -> dict[str, tuple[int, ...]]:
    """By path, as two models that were built alike can differ in the identity of a function."""
    return {keystr(path): x.shape[1:] for path, x in jax.tree.leaves_with_path(arrays_of(params))}


def _alike(arrays: list[np.ndarray | None]) -> bool:
    return all(x is not None and np.array_equal(x, np.asarray(arrays[0])) for x in arrays)


def _stacked(trees: list[PyTree]) -> PyTree:
    if any(tree is None for tree in trees):
        return None
    return map_arrays(lambda *parts: (jnp if is_key(parts[0]) else np).concatenate(parts), *trees)
