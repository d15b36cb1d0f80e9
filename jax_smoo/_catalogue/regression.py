"""The objectives of reduced-rank regression, with gradients derived by hand."""

import dataclasses
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._problem.blocks import Block
from jax_smoo._problem.graphs.cost import Cost
from jax_smoo._problem.objectives import Indexed, Profile, Sample
from jax_smoo._problem.trees import widened
from jax_smoo._problem.types import Batch, Count, Params, PyTree

# A CPU sums residuals over this many rows at a time, which keeps them in the cache.
ROWS_AT_ONCE = 256
# Sums of up to this many terms are written out: mapped over lanes, they would become
# many tiny matrix products.
SMALL = 8
# U, V and the objective's number.
_Factors: TypeAlias = tuple[jax.Array, jax.Array, jax.Array]


def loss(params: Params, batch: Batch, k: Count) -> jax.Array:
    x, y = batch
    return jnp.mean((_exactly(x, _exactly(params["U"], params["V"][:, k])) - y[:, k]) ** 2)


def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b` for a matrix and a vector."""
    if len(b) > SMALL:
        return _exactly(a, b)
    return sum((a[:, j] * b[j] for j in range(1, len(b))), a[:, 0] * b[0])


def _exactly(a: jax.Array, b: jax.Array) -> jax.Array:
    """Accelerators round a float32 product's inputs unless told not to."""
    return jnp.matmul(a, b, precision="highest")


@dataclasses.dataclass(frozen=True)
class Regression(Indexed):
    """`loss`, with gradients by hand.

    With more lanes than columns they go through x'x and y'x, which all lanes share. That form
    cancels badly near zero loss, so values always come from residuals.
    """

    is_hand_tuned = True

    def profile(self, params: Params, sample: Sample) -> Profile:
        return Profile(Cost(pooled=2 * sample.batch[0].size))

    def chosen_value(self, params: Params, sample: Sample, k: jax.Array) -> jax.Array:
        return loss(params, sample.batch, k)

    def for_derivatives(self) -> Indexed:
        return Indexed(self.function, self.count)

    def lane_axis(self, params: Params, lanes: int) -> int:
        return -1 if lanes > params["U"].shape[0] else 0

    def summary(self, batch: Batch, lanes: int) -> PyTree:
        x, y = batch
        if lanes <= x.shape[1]:
            return None
        return _exactly(x.T, x), _exactly(y.T, x)

    def gradient(self, block: Block, sample: Sample, k: jax.Array, lanes: int) -> PyTree:
        (x, y), u, v = sample.batch, block.params["U"], block.params["V"]
        if moments := sample.summary or self.summary(sample.batch, lanes):
            both = jnp.hstack([moments[0], -moments[1].T]) * (2 / len(x))
            return block.take(_moment_gradient((u, v, k), both))
        is_target = jnp.arange(self.count) == k
        column = jnp.where(is_target[None], v, 0).sum(axis=1)
        slope = _exactly(_exactly(x, _product(u, column)) - _choose(y.T, k), x) * (2 / len(x))
        for_v = jnp.where(is_target[None], (slope[:, None] * u).sum(axis=0)[:, None], 0)
        return block.take({"U": slope[:, None] * column[None], "V": for_v})

    def _slopes(self, params: Params, sample: Sample, lanes: int) -> jax.Array:
        """Row k is objective k's gradient with respect to its coefficients U v_k."""
        (x, y), w = sample.batch, _coefficients(params)
        if moments := sample.summary or self.summary(sample.batch, lanes * self.count):
            return (_exactly(w, moments[0]) - moments[1]) * (2 / len(x))
        return _exactly((_exactly(x, w.T) - y).T, x) * (2 / len(x))

    def weighted_gradient(
        self, block: Block, sample: Sample, weights: jax.Array, lanes: int
    ) -> PyTree:
        u, v = block.params["U"], block.params["V"]
        weights = weights.astype(u.dtype)[:, None]
        slopes = jnp.where(weights > 0, weights * self._slopes(block.params, sample, lanes), 0)
        for_u = jax.vmap(_product, (None, 0), 1)(slopes.T, v)
        return block.take({"U": for_u, "V": _exactly(slopes, u).T})

    def jacobian(self, block: Block, sample: Sample) -> PyTree:
        u, v = block.params["U"], block.params["V"]
        slopes = self._slopes(block.params, sample, 1)
        is_own = np.eye(self.count, dtype=bool)[:, None]
        for_v = jnp.where(is_own, _exactly(slopes, u)[:, :, None], 0)
        return jax.vmap(block.take)({"U": slopes[:, :, None] * v.T[:, None], "V": for_v})

    def values(self, params: Params, sample: Sample) -> jax.Array:
        (x, y), w = sample.batch, _coefficients(params)
        wide = widened(w.dtype)
        size = min(len(x), ROWS_AT_ONCE)

        def add(total: jax.Array, first: jax.Array) -> tuple[jax.Array, None]:
            start = jnp.minimum(first, len(x) - size)
            rows, targets = (lax.dynamic_slice_in_dim(a, start, size) for a in (x, y))
            squares = (_exactly(w, rows.T) - targets.T).astype(wide) ** 2
            is_new = (start + jnp.arange(size, dtype=np.int32) >= first)[None]
            return total + jnp.where(is_new, squares, 0), None

        def in_pieces() -> jax.Array:
            firsts = jnp.arange(0, len(x), size, dtype=np.int32)
            return lax.scan(add, jnp.zeros((self.count, size), wide), firsts)[0].sum(axis=1)

        def at_once() -> jax.Array:
            return jnp.sum((_exactly(w, x.T) - y.T).astype(wide) ** 2, axis=1)

        return (lax.platform_dependent(cpu=in_pieces, default=at_once) / len(x)).astype(w.dtype)


def _lane_gradients(lanes: _Factors, moments: jax.Array) -> PyTree:
    """Gradients for lanes along the last axis, where a CPU's vector units reach them.

    The data are finite, so a mask can choose the target, which vectorises where a select does not.
    """
    u, v, k = lanes
    mask = (jnp.arange(v.shape[1], dtype=k.dtype)[:, None] == k[None]).astype(u.dtype)
    column = (v * mask[None]).sum(axis=1)
    w = jax.vmap(_product, -1, -1)(u, column)
    slope = _exactly(moments, jnp.vstack([w, mask]))[:, None]
    return {"U": slope * column[None], "V": (slope * u).sum(axis=0)[:, None] * mask[None]}


@jax.custom_batching.custom_vmap
def _moment_gradient(lane: _Factors, moments: jax.Array) -> PyTree:
    lanes = jax.tree.map(lambda x: x[..., None], lane)
    return jax.tree.map(lambda x: x[..., 0], _lane_gradients(lanes, moments))


@_moment_gradient.def_vmap
def _(size: int, is_mapped: object, lanes: _Factors, moments: jax.Array) -> tuple[PyTree, PyTree]:
    """`vmap` would put the lanes first in every product. The compiler cancels these two moves."""
    found = _lane_gradients(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), lanes), moments)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), found), {"U": True, "V": True}


def _choose(rows: jax.Array, k: jax.Array) -> jax.Array:
    if len(rows) > SMALL:
        return rows[k]
    chosen = rows[0]
    for j in range(1, len(rows)):
        chosen = jnp.where(k == j, rows[j], chosen)
    return chosen


def _coefficients(params: Params) -> jax.Array:
    """(U V)', a row per target."""
    return jax.vmap(_product, (None, 1))(params["U"], params["V"])
