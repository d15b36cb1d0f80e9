"""A front as a table: its own columns, those that `annotate` adds, and those of its parameters."""

import inspect
import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.tree_util import GetAttrKey, keystr

from jax_smoo._base import checks
from jax_smoo._base.checks import listing
from jax_smoo._base.trees import is_key
from jax_smoo._base.types import Array, KeyPath, Maximize, Params
from jax_smoo._problem.models.frameworks import arrays_of, has_variables
from jax_smoo._problem.names import directions

if TYPE_CHECKING:
    import pandas

    from jax_smoo._front.front import Front

Annotator: TypeAlias = Callable[[Params], Mapping[str, npt.ArrayLike]]
# Not a dictionary, as an objective may have the name of another column.
Columns: TypeAlias = list[tuple[str, np.ndarray]]
# The keys and indices that lead to one number of the parameters.
Address: TypeAlias = tuple[str | int, ...]

RESERVED = "lane", "ok", "nondominated", "converged", "violation", "feasible", "iterations"
# Nobody reads a wider table, and a network would make millions of columns.
MOST_PARAMETERS = 1000


def annotated(front: "Front", function: Annotator) -> dict[str, np.ndarray]:
    """Returns the function's numbers by name, each `(lanes,)`, with NaN for failed lanes."""
    if not callable(function):
        raise TypeError(
            f"function must be a function params -> dictionary of numbers, got {function!r:.60}."
        )
    lanes = np.flatnonzero(front.ok).tolist()
    found: dict[str, np.ndarray] = {}
    for lane in lanes:
        params = front[lane].params
        try:
            result = function(params)
        except Exception as error:
            error.add_note(f"annotate called the function on lane {lane}: front[{lane}].params.")
            raise
        if not (isinstance(result, Mapping) and all(isinstance(name, str) for name in result)):
            raise TypeError(
                f"function must return a dictionary of numbers by name, such as "
                f"{{'stress': 1.5}}; for lane {lane} it returns {result!r:.80}."
            )
        if lane == lanes[0]:
            check_names(result, front)
            found = {name: np.full(len(front), np.nan) for name in result}
        if result.keys() != found.keys():
            raise ValueError(
                f"function returns the names {[*result]} for lane {lane}, and {[*found]} for lane "
                f"{lanes[0]}. Return the same for every lane, with float('nan') for no value."
            )
        for name, value in result.items():
            found[name][lane] = _number(value, name, lane)
    return found


def maximised_among(names: Sequence[str], maximize: Maximize | Sequence[str]) -> set[str]:
    """Returns the annotations that the argument `maximize` marks, by name or as in a `Problem`."""
    given = [maximize] if isinstance(maximize, str) else maximize
    are_names = isinstance(given, list | tuple | dict) and all(isinstance(x, str) for x in given)
    if are_names:
        for name in cast(Sequence[str], given):
            checks.one_of("a name in maximize", name, names)
        given = (
            given if isinstance(given, dict) else dict.fromkeys(cast(Sequence[str], given), True)
        )
    flags = directions(cast(Maximize, given), names)
    return set(itertools.compress(names, flags))


def refuse_annotator(on: object) -> None:
    """The only function that `evaluate` takes is a stream's, which needs no argument."""
    try:
        if inspect.isfunction(on):
            inspect.signature(on).bind()
    except TypeError:
        raise TypeError(
            f"on must be data, a stream or a Problem; got the function {on!r:.60}. To score each "
            f"lane with any Python code, even code that JAX cannot trace, use front.annotate."
        ) from None


def _number(value: npt.ArrayLike, name: str, lane: int) -> float:
    dtype = object if isinstance(value, list | tuple) else None
    array = np.asarray(value, dtype)
    if array.ndim or not _is_real(array):
        raise TypeError(
            f"function must return one real number for each name; for lane {lane}, {name!r} is "
            f"{value!r:.60}. Give each number its own name, and use float('nan') for no value."
        )
    return float(array)


def _is_real(array: Array) -> bool:
    return any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool))


def check_names(annotations: Collection[str], front: "Front") -> None:
    derived = dict(of_frequencies(front) + of_errors(front))
    taken = {*RESERVED, *front.names, *derived, *_limits(front), *(front.by_lane or ())}
    clashes = [name for name in annotations if name in taken]
    if clashes:
        raise ValueError(
            f"an annotation cannot share its name with an objective or another column of the "
            f"front, as {listing(clashes)} would; give one of the two another name."
        )


def _arrays(params: Params) -> list[tuple[KeyPath, Array]]:
    leaves = jax.tree.leaves_with_path(arrays_of(params))
    is_nnx = has_variables(params)

    def shortened(path: KeyPath) -> KeyPath:
        # Every NNX variable keeps its array in an attribute, which tells the reader nothing.
        return path[:-1] if is_nnx and path[-1] == GetAttrKey("value") else path

    return [(shortened(path), leaf) for path, leaf in leaves if not is_key(leaf)]


def count_parameters(params: Params) -> int:
    """Returns how many numbers one lane holds."""
    return sum(math.prod(leaf.shape[1:]) for _, leaf in _arrays(params))


def of_parameters(params: Params, taken: Collection[str]) -> Columns:
    """Returns a column `(lanes,)` for each number in a lane's parameters.

    They are named as in `depth`, `layers[0].kernel[2, 1]` or, for a bare array, `params[3]`. All
    names begin with `params` if a short one would be among those `taken`.
    """
    columns = []
    for path, leaf in _arrays(params):
        stem = _path_in_words(path)
        array = np.asarray(leaf)
        # Pandas knows no bfloat16.
        if array.dtype.type.__module__ != "numpy":
            array = array.astype(np.float32)
        for index in np.ndindex(array.shape[1:]):
            subscript = str(list(index)) if index else ""
            columns.append((stem + subscript, array[:, *index]))

    is_short = all(name.startswith(".") and name[1:] not in taken for name, _ in columns)
    return [(name[1:] if is_short else f"params{name}", column) for name, column in columns]


def _path_in_words(path: KeyPath) -> str:
    """Returns the path written as in `.layers[0].kernel`."""
    parts = (keystr((part,), simple=True) for part in path)
    return "".join(f"[{part}]" if part.isdigit() else f".{part}" for part in parts)


def address_of(path: KeyPath) -> Address:
    parts = (keystr((part,), simple=True) for part in path)
    return tuple(int(part) if part.isdecimal() else part for part in parts)


def addresses_of(params: Params) -> list[Address]:
    """Returns the address of each column that `of_parameters` gives."""
    return [
        (*address_of(path), *index)
        for path, leaf in _arrays(params)
        for index in np.ndindex(leaf.shape[1:])
    ]


def of_frequencies(front: "Front") -> Columns:
    names = [f"m_{name}" for name in front._trained_names]
    return list(zip(names, front.frequencies.T, strict=True))


def of_errors(front: "Front") -> Columns:
    if front.errors is None:
        return []
    names = [f"error_{name}" for name in front.names]
    return list(zip(names, front.errors.T, strict=True))


def of_the_run(front: "Front") -> dict[str, np.ndarray]:
    """Returns the columns that tell how each lane's run went, its limits and its settings."""
    found = {"ok": front.ok, "nondominated": front.nondominated}
    if front.converged is not None:
        found["converged"] = front.converged
    is_judged = front._constraints or front.limits
    if is_judged or front.violation.any() or not front.feasible.all():
        found |= {"violation": front.violation, "feasible": front.feasible}
    if front.iterations is not None:
        found["iterations"] = front.iterations
    return found | _limits(front) | dict(front.by_lane or {})


def _limits(front: "Front") -> dict[str, np.ndarray]:
    return {f"limit_{name}": column for name, column in (front.limits or {}).items()}


def of_the_frame(front: "Front") -> Columns:
    return [
        *of_frequencies(front),
        *zip(front.names, front.values.astype(float).T, strict=True),
        *of_errors(front),
        *of_the_run(front).items(),
        *(front.annotations or {}).items(),
    ]


def to_frame(front: "Front", with_params: bool) -> "pandas.DataFrame":
    import pandas

    columns = of_the_frame(front)
    if with_params:
        count = count_parameters(front.params)
        if count > MOST_PARAMETERS:
            raise ValueError(
                f"params=True would add {count:,} columns, and the limit is {MOST_PARAMETERS:,}. "
                f"Choose the numbers that you need with front.annotate(function).to_frame(), or "
                f"read the arrays in front.params."
            )
        columns += of_parameters(front.params, {"lane", *dict(columns)})
    frame = pandas.DataFrame({i: column for i, (_, column) in enumerate(columns)})
    names = [name for name, _ in columns]
    return frame.rename_axis("lane").set_axis(names, axis="columns")
