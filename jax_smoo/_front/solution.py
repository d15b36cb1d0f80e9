"""The result of one run."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from jax_smoo._base.tracing import static_field
from jax_smoo._base.trees import on_device, on_host
from jax_smoo._base.types import Array, FilePath, Params, PyTree
from jax_smoo._compiling.devices import has_room_for
from jax_smoo._front import storage
from jax_smoo._front.aims import Aims
from jax_smoo._front.bootstrap import Bootstrap
from jax_smoo._front.history import History
from jax_smoo._problem.models.base import AbsentBase, Base
from jax_smoo._problem.models.frameworks import map_arrays

# The fields that have a leading lane axis in a front, where they are not None; its `Aims` apart.
BY_LANE = "params", *storage.LANE_ARRAYS, "_lacks_values", "_bootstrap"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The result of one run. A pytree.

    Attributes:
      params: the parameters that the solver's `output` rule gives; the whole model, with its base.
      values: the objectives at `params`, on all of the data.
      ok: whether the parameters and the values are all finite.
      frequencies: the run's frequency vector. Under limits, the weights that it ended with.
      history: its `iterations` and `values`, if asked for.
      names: the objectives' names.
      maximize: for each objective, whether more is better.
      iterations: with `tol` or `best_on`, or from a callback, the outer iterations behind `params`.
      limits, violation, feasible: of a run to limits, as in a `Front`.
      converged, by_lane, annotations, scale, errors: of a `Front`'s lane, its entries there.
    """

    params: Params
    values: Array
    ok: Array
    frequencies: Array
    history: History | None = None
    names: tuple[str, ...] = static_field(())
    maximize: tuple[bool, ...] = static_field(())
    converged: Array | None = None
    violation: Array | None = None
    feasible: Array | None = None
    iterations: Array | None = None
    by_lane: Mapping[str, Array] | None = None
    annotations: Mapping[str, Array] | None = None
    scale: Array | None = None
    limits: Mapping[str, Array] | None = None
    errors: Array | None = None
    _lacks_values: Array | None = None
    _bootstrap: Bootstrap | None = None
    _maximised_annotations: frozenset[str] = static_field(frozenset())
    _aim_names: tuple[str, ...] = static_field(())
    # The paths of the base, which a file leaves out.
    _held: tuple[str, ...] = static_field(())

    @property
    def _aims(self) -> Aims:
        return Aims.of_one(vars(self))

    def save(self, path: FilePath) -> None:
        """Writes the file of a front with this one lane; see `Front.save`."""
        if np.ndim(self.values) != 1:
            raise ValueError(
                f"this Solution holds values of shape {np.shape(self.values)}, as vmap makes them; "
                f"save one run at a time, or put them in a smoo.Front."
            )
        fields = {name: getattr(self, name) for name in BY_LANE}
        base = Base.within(self.params, self._held)
        fields["params"] = base.taken_out_of(self.params)

        fields = map_arrays(lambda x: on_host(x)[None], fields)
        fields["_base"] = base
        annotations = self.annotations or {}
        fields["annotations"] = {name: np.ravel(value) for name, value in annotations.items()}
        fields["history"] = None
        if self.history is not None:
            fields["history"] = History(self.history.iterations, self.history.values[None])
        storage.save(path, vars(self) | fields | self._aims.as_fields())

    @classmethod
    def load(cls, path: FilePath, like: Params = None) -> "Solution":
        """Reads a file with one lane. `like` is as for `Front.load`."""
        fields = storage.load(path, like)
        if len(fields["values"]) != 1:
            raise ValueError(
                f"{path} holds {len(fields['values'])} lanes; choose one, as in "
                f"smoo.Front.load(path)[0]."
            )
        return solution_of(fields, 0)


def solution_of(front: Mapping[str, PyTree], lane: int | np.ndarray) -> Solution:
    """Returns one lane of a front's fields, with the base put back."""
    fields = lanes_of(front, lane)
    base = front["_base"]
    if isinstance(base, AbsentBase):
        raise ValueError(
            "the file holds only what was trained, and a lane is a whole model; load it with "
            "like=model, which supplies the rest."
        )
    if base is not None:
        fields["params"] = base.put_into(fields["params"])
        fields["_held"] = tuple(base.arrays)
    fields |= Aims.of(front).fields_of_lane(lane)
    fields["_lacks_values"] = fields["_lacks_values"] or None
    labels = {name: front[name] for name in ("names", "maximize", "_maximised_annotations")}
    return Solution(**fields, **labels)


def lanes_of(front: Mapping[str, PyTree], chosen: int | np.ndarray) -> dict[str, PyTree]:
    """Returns the fields that differ by lane, the `Aims` apart, for one lane or several."""
    all_lanes = {name: front.get(name) for name in BY_LANE}
    fields = map_arrays(lambda x: on_host(x)[chosen], all_lanes)
    history = front["history"]
    if history is not None:
        history = History(history.iterations, history.values[chosen])
    # Mapping over them as a pytree would sort their names.
    annotations = front.get("annotations") or {}
    fields["annotations"] = {name: column[chosen] for name, column in annotations.items()} or None
    return fields | {"params": where_it_fits(fields["params"]), "history": history}


def where_it_fits(params: Params) -> Params:
    """Returns the parameters on the default device if that has room, and else on the host."""
    return map_arrays(on_device if has_room_for(params) else _as_array, params)


def _as_array(leaf: Array) -> Array:
    return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
