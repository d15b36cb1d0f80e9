"""The result of one run."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from jax_smoo._base.tracing import static_field
from jax_smoo._base.trees import on_host
from jax_smoo._base.types import Array, FilePath, Params, PyTree
from jax_smoo._front import storage
from jax_smoo._front.history import History
from jax_smoo._problem.models.frameworks import map_arrays

# The fields that have a leading lane axis in a front, where they are not None.
BY_LANE = "params", *storage.LANE_ARRAYS, "by_lane"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The result of one run. A pytree.

    Attributes:
      params: the parameters that the solver's `output` rule gives.
      values: the objectives at `params`, on all of the data.
      ok: whether the parameters and the values are all finite.
      frequencies: the run's frequency vector.
      history: its `iterations` and `values`, if asked for.
      names: the objectives' names.
      maximize: for each objective, whether more is better.
      iterations: with `tol` or `best_on`, the outer iterations behind `params`.
      converged, violation, feasible, by_lane: of a lane of a `Front`, its entries there.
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

    def save(self, path: FilePath) -> None:
        """Writes the file of a front with this one lane; see `Front.save`."""
        if np.ndim(self.values) != 1:
            raise ValueError(
                f"this Solution holds values of shape {np.shape(self.values)}, as vmap makes them; "
                f"save one run at a time, or put them in a smoo.Front."
            )
        fields = {name: getattr(self, name) for name in BY_LANE}
        fields = map_arrays(lambda x: on_host(x)[None], fields)
        history = self.history and History(self.history.iterations, self.history.values[None])
        storage.save(path, vars(self) | fields | {"history": history})

    @classmethod
    def load(cls, path: FilePath, like: Params = None) -> "Solution":
        """Reads a file with one lane. `like` is as for `Front.load`."""
        fields = storage.load(path, like)
        if len(fields["values"]) != 1:
            raise ValueError(
                f"{path} holds {len(fields['values'])} lanes; choose one, as in "
                f"smoo.Front.load(path)[0]."
            )
        return cls(**lanes_of(fields, 0), names=fields["names"], maximize=fields["maximize"])


def lanes_of(front: Mapping[str, PyTree], chosen: int | np.ndarray) -> dict[str, PyTree]:
    """Those of a front's fields that differ by lane, for one lane or for several."""
    fields = map_arrays(lambda x: on_host(x)[chosen], {name: front.get(name) for name in BY_LANE})
    history = front["history"] and History(
        front["history"].iterations, front["history"].values[chosen]
    )
    return fields | {"params": map_arrays(on_device, fields["params"]), "history": history}


def on_device(leaf: Array) -> Array:
    """A float64 array stays in NumPy where JAX would round it to float32."""
    if isinstance(leaf, jax.Array):
        return leaf
    leaf = np.asarray(leaf)
    return jax.device_put(leaf) if jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype else leaf
