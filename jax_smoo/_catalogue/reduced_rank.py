"""Reduced-rank regression, the paper's test problem, and its exact front."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import lax
from jax.typing import DTypeLike

from jax_smoo._base import checks
from jax_smoo._base.shuffling import normal
from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import widened
from jax_smoo._base.types import Array, Batch, Count, Params, PyTree
from jax_smoo._compiling.cost import Cost
from jax_smoo._front.front import Front
from jax_smoo._problem.blocks import Block
from jax_smoo._problem.data import check_array, labels_of, row_orders
from jax_smoo._problem.names import columns_of, in_order
from jax_smoo._problem.objectives import Indexed, Profile, Sample
from jax_smoo._problem.problem import Problem

START_DEVIATION = 0.1
# A CPU sums residuals over this many rows at a time, which keeps them in the cache.
ROWS_AT_ONCE = 256
# Sums of up to this many terms are written out: mapped over lanes, they would become
# many tiny matrix products.
SMALL = 8


@dataclasses.dataclass(frozen=True)
class _Start:
    features: int
    rank: int
    targets: int
    dtype: DTypeLike

    def __call__(self, key: jax.Array) -> Params:
        both = normal(checks.random_key(key), (self.features + self.targets) * self.rank)
        both = (START_DEVIATION * both).reshape(-1, self.rank).astype(self.dtype)
        return {"U": both[: self.features], "V": both[self.features :].T}


def _check_shapes(x: Array, y: Array, rank: int) -> int:
    if x.ndim != 2 or y.ndim != 2 or 0 in x.shape + y.shape or len(x) != len(y):
        raise ValueError(
            f"x and y must be matrices with one number of rows, neither empty nor ragged: a column "
            f"per feature in x and per target in y. Got shapes {x.shape} and {y.shape}."
        )
    return checks.whole_number("rank", rank)


def reduced_rank(
    x: npt.ArrayLike,
    y: npt.ArrayLike,
    rank: int,
    batch_size: int | None = None,
    *,
    names: Sequence[str] | None = None,
) -> Problem:
    """Fitting `y` by `x @ U @ V`, with the mean squared error of each column as an objective.

    `U` has `rank` columns, and both factors start from N(0, 0.01). There is no intercept, so
    centre the data. With a rank as high as the number of targets, they do not conflict. A data
    frame `y` names the objectives.

    With more lanes than features, gradients come from x'x and x'y, which the lanes share. That
    costs precision: columns far from zero, or nearly equal, can end far above the least loss.
    Standardise them, or write the loss yourself. Values always come from the residuals.

    >>> data = smoo.datasets.synthetic(features=10, targets=3)
    >>> problem = smoo.problems.reduced_rank(data.x_train, data.y_train, rank=1, batch_size=64)
    >>> jax.tree.map(jnp.shape, problem.init(jax.random.key(0)))
    {'U': (10, 1), 'V': (1, 3)}
    """
    return _problem(*_tables(x, y), rank, batch_size, names)


def _tables(x: npt.ArrayLike, y: npt.ArrayLike) -> tuple[npt.ArrayLike, npt.ArrayLike]:
    """With the rows of `y` in the order of those of `x`."""
    x, y = _rows(x), _rows(y)
    if np.shape(x)[:1] == np.shape(y)[:1]:
        for rows in row_orders({"x": x, "y": y}).values():
            y = y.iloc[rows]  # type: ignore[union-attr]
    return x, y


def _problem(
    x: npt.ArrayLike,
    y: npt.ArrayLike,
    rank: int,
    batch_size: int | None,
    names: Sequence[str] | None,
) -> Problem:
    columns, targets = labels_of((x, y)), [str(name) for name in columns_of(y) or ()]
    if names is not None and targets and list(names) != targets and set(names) == set(targets):
        raise ValueError(
            f"names are {list(names)}, but y has those columns in the order {targets}; reorder y, "
            f"or leave names out."
        )
    x, y = check_array(x, "x"), check_array(y, "y")
    rank = _check_shapes(x, y, rank)
    with jax.numpy_dtype_promotion("standard"):
        dtype = jax.dtypes.canonicalize_dtype(jnp.result_type(x, y, float))
    data = tuple(a if a.dtype == dtype else a.astype(dtype) for a in (x, y))
    start = _Start(x.shape[1], rank, y.shape[1], dtype)
    names = targets or None if names is None else names
    problem = Problem(Regression(Static(loss), y.shape[1]), start, data, batch_size, names)
    problem._given = problem._given._replace(columns=columns)
    return problem


def _rows(table: npt.ArrayLike) -> npt.ArrayLike:
    return np.asarray(table) if isinstance(table, list) else table


def reduced_rank_front(
    x: npt.ArrayLike,
    y: npt.ArrayLike,
    rank: int,
    frequencies: npt.ArrayLike,
    *,
    names: Sequence[str] | None = None,
) -> Front:
    """The exact minimisers of F_m for `reduced_rank(x, y, rank)`, worked out in float64.

    With w = m / p and the least-squares fit Y^ of y, the best U spans the top `rank` principal
    directions of Y^ diag(sqrt(w)). Given U, every target gets its least-squares column of V, also
    where m_k = 0 and F_m would allow any.

    Args:
      x, y, rank, names: as for `reduced_rank`.
      frequencies: a row of non-negative weights per lane; they need not be integers.

    >>> x, y = np.eye(2), np.diag([2.0, 1.0])
    >>> smoo.problems.reduced_rank_front(x, y, 1, [[1, 0], [0, 1]]).values.round(6).tolist()
    [[0.0, 0.5], [2.0, 0.0]]
    """
    x, y = _tables(x, y)
    problem = _problem(x, y, rank, None, names)
    frequencies = in_order("frequencies", frequencies, problem.names, missing=0, prefix="m_")
    x, y, rows = np.asarray(x, np.float64), np.asarray(y, np.float64), np.asarray(frequencies)
    count = y.shape[1]
    if (
        rows.ndim != 2
        or rows.shape[1] != count
        or rows.dtype.kind not in "iuf"
        or not ((np.isfinite(rows) & (rows >= 0)).all() and rows.any(axis=1).all())
    ):
        raise ValueError(
            f"frequencies must be rows of {count} non-negative weights, none all zero; got "
            f"{frequencies!r:.80}."
        )
    fit = LeastSquares.of(x, y, problem.data[0].dtype)
    weights = rows / rows.sum(axis=1, keepdims=True)
    # Targets without weight still decide among directions that the others leave free.
    roots = np.sqrt(weights) + 1e-7
    directions = np.linalg.svd(fit.explained[None] * roots[:, None], full_matrices=False)[0]
    params, values = fit.given(directions[:, :, :rank], rank)
    return Front(
        params, values, np.ones(len(rows), bool), rows, names=problem.names, _problem=problem
    )


@dataclasses.dataclass(frozen=True)
class LeastSquares:
    """The regression in at most q whitened features, which hold all that x says of y.

    The features `x @ basis` are uncorrelated with mean square 1, `explained` are y's coefficients
    on them, and `unexplained` is each target's mean squared error at full rank.
    """

    basis: np.ndarray
    explained: np.ndarray
    unexplained: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, rounded_to: DTypeLike) -> "LeastSquares":
        """Directions of x that are no more than rounding to the dtype `rounded_to` are dropped."""
        features = x.shape[1]
        r = np.linalg.qr(np.hstack([x, y]), mode="r") / np.sqrt(len(x))
        norms = np.linalg.norm(r[:, :features], axis=0)
        norms = np.where(norms > 0, norms, 1)
        left, singular, right = np.linalg.svd(r[:, :features] / norms, full_matrices=False)
        noise = max(float(jnp.finfo(rounded_to).eps), np.finfo(float).eps * max(x.shape))
        kept = singular > noise * singular[0]
        whitening = right[kept].T / singular[kept] / norms[:, None]
        coefficients = left[:, kept].T @ r[:, features:]
        residuals = r[:, features:] - left[:, kept] @ coefficients
        rotation, explained = np.linalg.qr(coefficients)
        return cls(whitening @ rotation, explained, (residuals**2).sum(axis=0))

    def given(self, directions: np.ndarray, rank: int) -> tuple[Params, np.ndarray]:
        """Parameters and values of lanes whose U has these orthonormal whitened columns."""
        directions = np.pad(directions, ((0, 0), (0, 0), (0, rank - directions.shape[2])))
        v = directions.transpose(0, 2, 1) @ self.explained
        values = self.unexplained + ((self.explained - directions @ v) ** 2).sum(axis=1)
        return {"U": self.basis @ directions, "V": v}, values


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

    def as_written(self) -> Indexed:
        return Indexed(self.function, self.count)

    def profile(self, params: Params, sample: Sample) -> Profile:
        products = sample.batch[0].size
        return Profile(Cost(multiplications=products, pooled=products))

    def chosen_loss(self, params: Params, sample: Sample, k: jax.Array) -> jax.Array:
        return loss(params, sample.batch, k)

    def gradient(self, block: Block, sample: Sample, k: jax.Array, lanes: int) -> PyTree:
        (x, y), u, v = sample.batch, block.params["U"], block.params["V"]
        is_target = jnp.arange(self.count, dtype=k.dtype) == k
        column = jnp.where(is_target[None], v, 0).sum(axis=1)
        w = _product(u, column)
        if lanes > x.shape[1]:
            for_w = _exactly(jnp.concatenate([w, is_target.astype(w.dtype)]), _moments(x, y).T)
        else:
            for_w = _exactly(_exactly(x, w) - _choose(y.T, k), x) * (2 / len(x))
        for_v = jnp.where(is_target[None], (for_w[:, None] * u).sum(axis=0)[:, None], 0)
        return block.take({"U": for_w[:, None] * column[None], "V": for_v})

    def _coefficient_gradients(self, params: Params, sample: Sample, lanes: int) -> jax.Array:
        """Row k is objective k's gradient with respect to its coefficients U v_k."""
        (x, y), w = sample.batch, _coefficients(params)
        if lanes * self.count > x.shape[1]:
            of_x, of_y = jnp.split(_moments(x, y), [x.shape[1]], axis=1)
            return _exactly(w, of_x) + of_y.T
        return _exactly((_exactly(x, w.T) - y).T, x) * (2 / len(x))

    def weighted_gradient(
        self, block: Block, sample: Sample, weights: jax.Array, lanes: int
    ) -> PyTree:
        u, v = block.params["U"], block.params["V"]
        weights = weights.astype(u.dtype)[:, None]
        for_w = jnp.where(
            weights > 0, weights * self._coefficient_gradients(block.params, sample, lanes), 0
        )
        for_u = jax.vmap(_product, (None, 0), 1)(for_w.T, v)
        return block.take({"U": for_u, "V": _exactly(for_w, u).T})

    def jacobian(self, block: Block, sample: Sample) -> PyTree:
        u, v = block.params["U"], block.params["V"]
        for_w = self._coefficient_gradients(block.params, sample, 1)
        is_own = np.eye(self.count, dtype=bool)[:, None]
        for_v = jnp.where(is_own, _exactly(for_w, u)[:, :, None], 0)
        return jax.vmap(block.take)({"U": for_w[:, :, None] * v.T[:, None], "V": for_v})

    def losses(self, params: Params, sample: Sample) -> jax.Array:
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


def _moments(x: jax.Array, y: jax.Array) -> jax.Array:
    """x'x beside -x'y, times the factor of a mean square's derivative."""
    return _exactly(x.T, jnp.hstack([x, -y])) * (2 / len(x))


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
