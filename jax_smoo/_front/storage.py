"""The `.npz` files of a front and of a Pareto set.

`header` is UTF-8 JSON with the format's name and version, the objectives' names and
directions, the tree of parameters, and each array's dtype. The arrays are `values`, `ok`,
`frequencies`, `param_<leaf number>` and, where present, `scale`, `history_iterations` and
`history_values`. A dtype that NumPy lacks, such as bfloat16, is stored as unsigned integers of
its width, and a random key as its key data.

Format 2 adds the arrays `violation`, `feasible`, `converged`, `iterations` and `by_lane_<number>`,
where present, and the header's `constraints`, `note`, `by_lane` (their names) and `weights`
(whether `frequencies` holds real weights). A reader of format 1 would count infeasible lanes.

Format 3 adds the header's `base`: the path and a digest of each array that `train=` left out.
Those arrays are not stored, and are null in `tree`.

Format 4 adds the arrays `annotation_<number>`, and the header's `annotations` (their names).

Format 5 lets `scale` have a row for each lane, and adds the array `lacks_values`: the lanes that
are sound, and have yet to be evaluated. Before, the header's `note` said so for all lanes. The
header's `outcome` tells how `pareto` ended: its `solvers`, `ending` and `rounds`, or "joined". Its
`note` only carries on the sentence of an older file. Lanes that were trained to limits add the
arrays `limit_<number>`, and the header's `limits` (the objectives' names). A bootstrap adds the
arrays `errors`, `deviations` and `rows`. Where present, the header's `maximised_annotations` names
those for which more is better, and `trained_on` the objectives of `frequencies` and `scale`, if the
values are of another number of them.

A Pareto set's format 1 has its control points as `param_<leaf number>`, and `log_coefficients`, in
the order of `simplex_grid(q, degree)`. `scale`, `nodes` and `statistic_<leaf number>` follow where
present. Its header has `names`, `maximize` and `degree`, and the rest as a front's has.
Its format 2 adds the header's `iterations`, and a history as a front's, where present.
"""

import contextlib
import json
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_smoo._base.files import written_atomically
from jax_smoo._base.trees import is_key, on_device
from jax_smoo._base.types import Array, FilePath, Params, PyTree
from jax_smoo._front.aims import Aims
from jax_smoo._front.bootstrap import Bootstrap
from jax_smoo._front.history import History
from jax_smoo._front.outcome import Ending, Joined, Outcome, Quoted, Searched
from jax_smoo._problem.models.base import AbsentBase, Base, require_same
from jax_smoo._problem.models.frameworks import arrays_of
from jax_smoo._problem.models.model import Model

LANE_ARRAYS = "values", "ok", "converged", "violation", "feasible", "iterations", "errors"
# How the `note` of format 4 began where `lacks_values` is now.
_OLD_NO_VALUES = "The set was loaded without its problem"


class Format(NamedTuple):
    """A kind of file that holds parameters along a leading axis, and other arrays by name."""

    name: str
    version: int
    # For messages: what it holds, and that one's class.
    noun: str
    owner: str

    def write(
        self,
        path: FilePath,
        header: Mapping[str, object],
        arrays: Mapping[str, Array | None],
        params: Params,
        base: Base | AbsentBase | None,
    ) -> None:
        """Writes the file whole or not at all. An array that is None is left out."""
        found = jax.tree.leaves_with_path(arrays_of(params))
        param_arrays = {f"param_{i}": leaf for i, (_, leaf) in enumerate(found)}
        arrays = {**arrays, **param_arrays}
        encoded = {name: _encode(array) for name, array in arrays.items() if array is not None}
        header = {
            "format": self.name,
            "version": self.version,
            **header,
            "base": base.digests if base else {},
            "tree": _describe(params),
            "paths": [keystr(where) for where, _ in found],
            "dtypes": {name: dtype for name, (_, dtype) in encoded.items()},
        }
        stored: dict[str, Any] = {name: array for name, (array, _) in encoded.items()}
        with written_atomically(Path(path)) as file:
            header_bytes = np.frombuffer(json.dumps(header).encode(), np.uint8)
            np.savez(file, header=header_bytes, **stored)

    def read(self, path: FilePath, like: Params) -> "Contents":
        """Returns what the file holds. `like`, if given, supplies the containers and the base."""
        header, arrays = self._opened(path)
        with self.reading(path):
            leaves = [arrays.pop(f"param_{i}") for i in range(len(header["paths"]))]
            tree = header["tree"]

        saved_base = AbsentBase(header["base"]) if header.get("base") else None
        if like is None:
            params = _rebuild(tree, iter(leaves), self.owner)
            return Contents(header, arrays, params, saved_base)

        base = None
        if saved_base is not None:
            base = _base_within(like, saved_base, path)
            like = base.taken_out_of(like)
            base = jax.tree.map(on_device, base)
        params = _fill(like, header, leaves)
        return Contents(header, arrays, params, base)

    @contextlib.contextmanager
    def reading(self, path: FilePath) -> Iterator[None]:
        """One wrong bit makes zipfile, NumPy and json raise errors of nearly every type."""
        try:
            yield
        except Exception as error:
            if isinstance(error, MemoryError) and _is_intact(path):
                raise
            raise ValueError(
                f"{path} is cut off or damaged ({type(error).__name__}: {error!s:.200}); restore "
                f"it from a copy, or save the {self.noun} again."
            ) from error

    def _opened(self, path: FilePath) -> tuple[dict[str, Any], dict[str, Array]]:
        """Returns the header and all arrays by name, or says why this is no file of the format."""
        with open(path, "rb") as file:
            if file.read(2) != b"PK":
                raise ValueError(
                    f"{path} is damaged, or not a saved {self.noun} (not an .npz file); see "
                    f"{self.owner}.save."
                )
            file.seek(0)
            with self.reading(path), zipfile.ZipFile(file) as archive:
                has_header = "header.npy" in archive.namelist()
                header = json.loads(_member(archive, "header").tobytes()) if has_header else {}
                name = header.get("format") if isinstance(header, dict) else None
                if name == self.name and header["version"] <= self.version:
                    return header, _arrays_in(archive, header["dtypes"])

        if name != self.name:
            owner = next((x.owner for x in (FRONT, PARETO_SET) if x.name == name), None)
            advice = f"call smoo.{owner}.load" if owner else f"see {self.owner}.save"
            maybe = "" if owner else "damaged, or "
            raise ValueError(f"{path} is {maybe}an archive, but not a saved {self.noun}; {advice}.")
        raise ValueError(
            f"{path} has format version {header['version']}, newer than this jax_smoo reads "
            f"({self.version}); upgrade jax_smoo."
        )


class Contents(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, Array]
    params: Params
    base: Base | AbsentBase | None


FRONT = Format("jax_smoo.front", version=5, noun="front", owner="Front")
PARETO_SET = Format("jax_smoo.pareto_set", version=2, noun="Pareto set", owner="ParetoSet")


def save(path: FilePath, fields: dict[str, Any]) -> None:
    """Writes a front, given as a dictionary of its fields."""
    aims_header, arrays = Aims.of(fields).stored()
    arrays |= {name: fields.get(name) for name in LANE_ARRAYS}
    if np.any(fields["_lacks_values"]):
        arrays["lacks_values"] = fields["_lacks_values"]
    if fields.get("_bootstrap") is not None:
        arrays |= fields["_bootstrap"]._asdict()
    annotations = fields.get("annotations") or {}
    arrays |= {f"annotation_{i}": column for i, column in enumerate(annotations.values())}
    arrays |= history_as_arrays(fields["history"])

    header = {
        "names": fields["names"],
        "maximize": fields["maximize"],
        "constraints": fields.get("_constraints", ()),
        **_outcome_as_header(fields.get("_outcome")),
        "annotations": list(annotations),
        **aims_header,
    }
    if fields["_maximised_annotations"]:
        header["maximised_annotations"] = sorted(fields["_maximised_annotations"])
    FRONT.write(path, header, arrays, fields["params"], fields.get("_base"))


def load(path: FilePath, like: PyTree) -> dict[str, Any]:
    """Returns the fields of a saved front."""
    contents = FRONT.read(path, like)
    with FRONT.reading(path):
        return _fields_of(contents)


def _fields_of(contents: Contents) -> dict[str, Any]:
    header, arrays, params, base = contents
    annotation_names = header.get("annotations", ())
    annotations = {name: arrays[f"annotation_{i}"] for i, name in enumerate(annotation_names)}
    bootstrap = None
    if "deviations" in arrays:
        bootstrap = Bootstrap(np.asarray(arrays["deviations"]), np.asarray(arrays["rows"]))
    is_old_note = header.get("note", "").startswith(_OLD_NO_VALUES)
    return {
        **{name: arrays[name] for name in LANE_ARRAYS if name in arrays},
        **Aims.restored(header, arrays).as_fields(),
        "annotations": annotations or None,
        "_maximised_annotations": frozenset(header.get("maximised_annotations", ())),
        "_bootstrap": bootstrap,
        "params": params,
        "history": history_in(arrays),
        "names": tuple(header["names"]),
        "maximize": tuple(header["maximize"]),
        "_constraints": tuple(header.get("constraints", ())),
        "_base": base,
        "_outcome": None if is_old_note else _outcome_in(header),
        "_lacks_values": arrays.get("lacks_values", np.full(len(arrays["values"]), is_old_note)),
    }


def history_as_arrays(history: History | None) -> dict[str, Array]:
    if history is None:
        return {}
    return {"history_iterations": history.iterations, "history_values": history.values}


def history_in(arrays: Mapping[str, Array]) -> History | None:
    if "history_values" not in arrays:
        return None
    return History(arrays["history_iterations"], arrays["history_values"])


def _outcome_as_header(outcome: Outcome | None) -> dict[str, object]:
    if outcome is None:
        return {}
    if isinstance(outcome, Quoted):
        return {"note": outcome.sentence}
    if isinstance(outcome, Joined):
        return {"outcome": "joined"}
    search = {"solvers": outcome.solvers, "ending": outcome.ending.value, "rounds": outcome.rounds}
    return {"outcome": search}


def _outcome_in(header: dict[str, Any]) -> Outcome | None:
    stored = header.get("outcome")
    if stored is None:
        return Quoted(header["note"]) if header.get("note") else None
    if stored == "joined":
        return Joined()
    return Searched(tuple(stored["solvers"]), Ending(stored["ending"]), stored["rounds"])


def _base_within(like: Params, saved: AbsentBase, path: FilePath) -> Base:
    """Returns the base that `like` holds, which must be the one whose digests were saved."""
    base = Base.within(like, saved.digests)
    if not base.arrays:
        raise ValueError(
            f"like must be the model, with its base; got {like!r:.60}. If init is a "
            f"function, pass init(jax.random.key(0))."
        )
    require_same(saved, base, "like", f"that which {path} was trained on")
    return base


def _arrays_in(archive: zipfile.ZipFile, dtypes: Mapping[str, str]) -> dict[str, Array]:
    return {name: _decode(_member(archive, name), dtype) for name, dtype in dtypes.items()}


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as file:
        array = np.lib.format.read_array(file, allow_pickle=False)
        # The checksum is compared only at the end, which a damaged shape would stop short of.
        if file.read(1):
            raise ValueError(f"{name} is longer than its shape says")
    return array


def _is_intact(path: FilePath) -> bool:
    with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive:
        return archive.testzip() is None
    return False


def _encode(array: Array) -> tuple[np.ndarray, str]:
    """Returns an array that NumPy can store, and the dtype's name that `_decode` needs."""
    if is_key(array):
        return np.asarray(jax.random.key_data(array)), f"key:{jax.random.key_impl(array)}"
    array = np.asarray(array)
    is_numpy = array.dtype.type.__module__ == "numpy"
    storable = array if is_numpy else array.view(f"u{array.itemsize}")
    return storable, array.dtype.name


def _decode(array: np.ndarray, dtype: str) -> Array:
    if dtype.startswith("key:"):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=dtype.removeprefix("key:"))
    return array if array.dtype.name == dtype else array.view(jnp.dtype(dtype))


def _describe(tree: PyTree) -> object:
    """Returns the tree's structure in a form for JSON, which `_rebuild` reads."""
    if tree is None:
        return None
    if type(tree) is dict and all(type(key) in (str, int, float, bool) for key in tree):
        return {"dict": [[key, _describe(tree[key])] for key in sorted(tree)]}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_describe(child) for child in tree]}
    if jax.tree_util.all_leaves([tree]):
        return "array"
    return {"other": type(tree).__qualname__}


def _rebuild(tree: Any, leaves: Iterator[Array], owner: str) -> PyTree:
    """Returns the pytree that `tree` describes, with the next of `leaves` for each array."""
    if tree is None:
        return None
    if tree == "array":
        return next(leaves)
    ((kind, content),) = tree.items()
    if kind == "dict":
        return {key: _rebuild(child, leaves, owner) for key, child in content}
    if kind == "other":
        raise ValueError(
            f"the saved parameters hold a {content} that a file cannot rebuild by itself; pass a "
            f"template of the same structure, as in {owner}.load(path, like=params)."
        )
    children = [_rebuild(child, leaves, owner) for child in content]
    return children if kind == "list" else tuple(children)


def _fill(like: PyTree, header: dict[str, Any], leaves: list[Array]) -> PyTree:
    """Returns the saved leaves in the containers of `like`, whose paths and shapes must match."""
    model = Model.of(like, None)
    found, structure = jax.tree.flatten_with_path(model.arrays(like))
    paths = [keystr(where) for where, _ in found]
    if paths != header["paths"]:
        raise ValueError(
            f"like does not match the saved parameters: the template has {paths!r:.300}, the "
            f"file has {header['paths']!r:.300}."
        )
    for name, (_, template), leaf in zip(paths, found, leaves, strict=True):
        if np.shape(template) not in (leaf.shape, leaf.shape[1:]):
            raise ValueError(
                f"like{name} has shape {np.shape(template)}, but each saved lane has "
                f"{leaf.shape[1:]}; pass a template of the model that was saved."
            )
    return model.whole(jax.tree.unflatten(structure, leaves))
