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
# Added to the roots of the weights, so that targets without weight still decide among the
# directions that the others leave free.
TIE_BREAK = 1e-7


@dataclasses.dataclass(frozen=True)
class _Start:
    """Draws the factors: U is `(features, rank)`, and V is `(rank, targets)`."""

    features: int
    rank: int
    targets: int
    dtype: DTypeLike

    def __call__(self, key: jax.Array) -> Params:
        key = checks.random_key(key)
        size = (self.features + self.targets) * self.rank
        both = normal(key, size)
        both = (START_DEVIATION * both).reshape(-1, self.rank).astype(self.dtype)
        return {"U": both[: self.features], "V": both[self.features :].T}


def _check_shapes(x: Array, y: Array) -> None:
    if x.ndim != 2 or y.ndim != 2 or 0 in x.shape + y.shape or len(x) != len(y):
        raise ValueError(
            f"x and y must be matrices with one number of rows, neither empty nor ragged: a column "
            f"per feature in x and per target in y. Got shapes {x.shape} and {y.shape}."
        )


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
    x, y = _tables(x, y)
    return _problem(x, y, rank, batch_size, names)


def _tables(x: npt.ArrayLike, y: npt.ArrayLike) -> tuple[npt.ArrayLike, npt.ArrayLike]:
    """Returns `x` and `y`, with the rows of a data frame `y` in the order of those of `x`."""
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
    columns = labels_of((x, y))
    targets = [str(name) for name in columns_of(y) or ()]
    if names is None:
        names = targets or None
    elif targets and list(names) != targets and set(names) == set(targets):
        raise ValueError(
            f"names are {list(names)}, but y has those columns in the order {targets}; reorder y, "
            f"or leave names out."
        )

    x = check_array(x, "x")
    y = check_array(y, "y")
    _check_shapes(x, y)
    rank = checks.whole_number("rank", rank)
    with jax.numpy_dtype_promotion("standard"):
        dtype = jax.dtypes.canonicalize_dtype(jnp.result_type(x, y, float))
    data = tuple(table if table.dtype == dtype else table.astype(dtype) for table in (x, y))

    objectives = Regression(Static(loss), count=y.shape[1])
    start = _Start(features=x.shape[1], rank=rank, targets=y.shape[1], dtype=dtype)
    problem = Problem(objectives, start, data, batch_size, names)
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
    problem = _problem(x, y, rank, batch_size=None, names=names)
    frequencies = in_order("frequencies", frequencies, problem.names, missing=0, prefix="m_")
    x = np.asarray(x, np.float64)
    y = np.asarray(y, np.float64)
    rows = _checked_frequencies(frequencies, count=y.shape[1])

    fit = LeastSquares.of(x, y, rounded_to=problem.data[0].dtype)
    weights = rows / rows.sum(axis=1, keepdims=True)
    roots = np.sqrt(weights) + TIE_BREAK
    weighted = fit.explained[None] * roots[:, None]
    directions, _, _ = np.linalg.svd(weighted, full_matrices=False)
    params, values = fit.given(directions[:, :, :rank], rank)
    ok = np.ones(len(rows), bool)
    return Front(params, values, ok, rows, names=problem.names, _problem=problem)


def _checked_frequencies(frequencies: npt.ArrayLike, count: int) -> np.ndarray:
    rows = np.asarray(frequencies)
    if rows.ndim == 2 and rows.shape[1] == count and rows.dtype.kind in "iuf":
        is_weight = np.isfinite(rows) & (rows >= 0)
        if is_weight.all() and rows.any(axis=1).all():
            return rows
    raise ValueError(
        f"frequencies must be rows of {count} non-negative weights, none all zero; got "
        f"{frequencies!r:.80}."
    )


@dataclasses.dataclass(frozen=True)
class LeastSquares:
    """The regression in at most q whitened features, which hold all that x says of y.

    Attributes:
      basis: `(features, whitened)`. The features `x @ basis` are uncorrelated, with mean square 1.
      explained: y's coefficients on those features; `(whitened, q)`.
      unexplained: each target's mean squared error at full rank; `(q,)`.
    """

    basis: np.ndarray
    explained: np.ndarray
    unexplained: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, rounded_to: DTypeLike) -> "LeastSquares":
        """Returns the least-squares fit of `y`, `(rows, q)`, by `x`, `(rows, features)`.

        Directions of x that are no more than rounding to the dtype `rounded_to` are dropped.
        """
        features = x.shape[1]
        r = np.linalg.qr(np.hstack([x, y]), mode="r") / np.sqrt(len(x))
        r_x, r_y = r[:, :features], r[:, features:]

        norms = np.linalg.norm(r_x, axis=0)
        norms = np.where(norms > 0, norms, 1)
        left, singular, right = np.linalg.svd(r_x / norms, full_matrices=False)
        noise_of_data = float(jnp.finfo(rounded_to).eps)
        noise_of_arithmetic = np.finfo(float).eps * max(x.shape)
        kept = singular > max(noise_of_data, noise_of_arithmetic) * singular[0]
        whitening = right[kept].T / singular[kept] / norms[:, None]

        coefficients = left[:, kept].T @ r_y
        residuals = r_y - left[:, kept] @ coefficients
        rotation, explained = np.linalg.qr(coefficients)
        return cls(
            basis=whitening @ rotation, explained=explained, unexplained=(residuals**2).sum(axis=0)
        )

    def given(self, directions: np.ndarray, rank: int) -> tuple[Params, np.ndarray]:
        """Returns the parameters and values of lanes with a given U and its least-squares V.

        Args:
          directions: each lane's U in the whitened features, with orthonormal columns;
            `(lanes, whitened, columns)`.
          rank: the number of columns that U is padded to, with zeros.

        Returns:
          U `(lanes, features, rank)` and V `(lanes, rank, q)`, and the values `(lanes, q)`.
        """
        padding = rank - directions.shape[2]
        directions = np.pad(directions, ((0, 0), (0, 0), (0, padding)))
        v = directions.transpose(0, 2, 1) @ self.explained
        residuals = self.explained - directions @ v
        values = self.unexplained + (residuals**2).sum(axis=1)
        return {"U": self.basis @ directions, "V": v}, values


def loss(params: Params, batch: Batch, k: Count) -> jax.Array:
    """Returns the mean squared error of target k."""
    x, y = batch
    coefficients = _exactly(params["U"], params["V"][:, k])
    residuals = _exactly(x, coefficients) - y[:, k]
    return jnp.mean(residuals**2)


def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    """Returns `a @ b` for a matrix and a vector."""
    if len(b) > SMALL:
        return _exactly(a, b)
    total = a[:, 0] * b[0]
    for j in range(1, len(b)):
        total = total + a[:, j] * b[j]
    return total


def _exactly(a: jax.Array, b: jax.Array) -> jax.Array:
    """Returns `a @ b` without the rounding of float32 inputs that accelerators do by default."""
    return jnp.matmul(a, b, precision="highest")


@dataclasses.dataclass(frozen=True)
class Regression(Indexed):
    """`loss`, with gradients by hand.

    With more lanes than columns they go through x'x and y'x, which all lanes share. That form
    cancels badly near zero loss, so values always come from residuals.

    Below, `w` stands for a target's coefficients U v_k, and `for_w` for a gradient with respect to
    them. The chain rule takes that to `for_u` and `for_v`.
    """

    def as_written(self) -> Indexed:
        return Indexed(self.function, self.count)

    def profile(self, params: Params, sample: Sample) -> Profile:
        products = sample.batch[0].size
        return Profile(Cost(multiplications=products, pooled=products))

    def chosen_loss(self, params: Params, sample: Sample, k: jax.Array) -> jax.Array:
        return loss(params, sample.batch, k)

    def gradient(self, block: Block, sample: Sample, k: jax.Array, lanes: int) -> PyTree:
        """Returns objective k's gradient with respect to the block."""
        x, y = sample.batch
        u, v = block.params["U"], block.params["V"]
        is_target = jnp.arange(self.count, dtype=k.dtype) == k
        v_k = jnp.where(is_target[None], v, 0).sum(axis=1)
        w = _product(u, v_k)

        if lanes > x.shape[1]:
            w_and_target = jnp.concatenate([w, is_target.astype(w.dtype)])
            for_w = _exactly(w_and_target, _moments(x, y).T)
        else:
            residuals = _exactly(x, w) - _choose(y.T, k)
            for_w = _exactly(residuals, x) * (2 / len(x))

        in_column_k = is_target[None]
        for_v_k = (for_w[:, None] * u).sum(axis=0)
        for_v = jnp.where(in_column_k, for_v_k[:, None], 0)
        for_u = for_w[:, None] * v_k[None]
        return block.take({"U": for_u, "V": for_v})

    def _coefficient_gradients(self, params: Params, sample: Sample, lanes: int) -> jax.Array:
        """Returns each objective's gradient with respect to its coefficients, `(q, features)`."""
        x, y = sample.batch
        features = x.shape[1]
        w = _coefficients(params)
        if lanes * self.count > features:
            of_x, of_y = jnp.split(_moments(x, y), [features], axis=1)
            return _exactly(w, of_x) + of_y.T
        residuals = _exactly(x, w.T) - y
        return _exactly(residuals.T, x) * (2 / len(x))

    def weighted_gradient(
        self, block: Block, sample: Sample, weights: jax.Array, lanes: int
    ) -> PyTree:
        """Returns the gradient of the objectives' sum under `weights`, which are `(q,)`."""
        u, v = block.params["U"], block.params["V"]
        weights = weights.astype(u.dtype)[:, None]
        has_weight = weights > 0
        gradients = self._coefficient_gradients(block.params, sample, lanes)
        for_w = jnp.where(has_weight, weights * gradients, 0)
        for_u = jax.vmap(_product, in_axes=(None, 0), out_axes=1)(for_w.T, v)
        for_v = _exactly(for_w, u).T
        return block.take({"U": for_u, "V": for_v})

    def weighted_gradient_and_losses(
        self, block: Block, sample: Sample, weights: jax.Array, lanes: int
    ) -> tuple[PyTree, jax.Array]:
        gradient = self.weighted_gradient(block, sample, weights, lanes)
        return gradient, self.losses(block.params, sample)

    def jacobian(self, block: Block, sample: Sample) -> PyTree:
        """Returns every objective's gradient with respect to the block, on a leading axis of q."""
        u, v = block.params["U"], block.params["V"]
        for_w = self._coefficient_gradients(block.params, sample, lanes=1)
        is_own_column = np.eye(self.count, dtype=bool)[:, None]
        for_v = jnp.where(is_own_column, _exactly(for_w, u)[:, :, None], 0)
        for_u = for_w[:, :, None] * v.T[:, None]
        return jax.vmap(block.take)({"U": for_u, "V": for_v})

    def losses(self, params: Params, sample: Sample) -> jax.Array:
        """Returns every target's mean squared error, `(q,)`."""
        x, y = sample.batch
        w = _coefficients(params)
        wide = widened(w.dtype)
        size = min(len(x), ROWS_AT_ONCE)

        def squared_residuals(rows: jax.Array, targets: jax.Array) -> jax.Array:
            residuals = _exactly(w, rows.T) - targets.T
            return residuals.astype(wide) ** 2

        def add(total: jax.Array, first: jax.Array) -> tuple[jax.Array, None]:
            # The last piece starts early to keep its size, so some of its rows were added before.
            start = jnp.minimum(first, len(x) - size)
            rows = lax.dynamic_slice_in_dim(x, start, size)
            targets = lax.dynamic_slice_in_dim(y, start, size)
            squares = squared_residuals(rows, targets)
            is_new = start + jnp.arange(size, dtype=np.int32) >= first
            return total + jnp.where(is_new[None], squares, 0), None

        def in_pieces() -> jax.Array:
            firsts = jnp.arange(0, len(x), size, dtype=np.int32)
            zeros = jnp.zeros((self.count, size), wide)
            totals, _ = lax.scan(add, zeros, firsts)
            return totals.sum(axis=1)

        def at_once() -> jax.Array:
            return jnp.sum(squared_residuals(x, y), axis=1)

        sums = lax.platform_dependent(cpu=in_pieces, default=at_once)
        return (sums / len(x)).astype(w.dtype)


def _moments(x: jax.Array, y: jax.Array) -> jax.Array:
    """Returns x'x beside -x'y, times 2 / rows, as in the derivative of a mean square.

    The shape is `(features, features + q)`.
    """
    return _exactly(x.T, jnp.hstack([x, -y])) * (2 / len(x))


def _choose(rows: jax.Array, k: jax.Array) -> jax.Array:
    """Returns `rows[k]`. Among few rows it selects, rather than indexes."""
    if len(rows) > SMALL:
        return rows[k]
    chosen = rows[0]
    for j in range(1, len(rows)):
        chosen = jnp.where(k == j, rows[j], chosen)
    return chosen


def _coefficients(params: Params) -> jax.Array:
    """Returns (U V)', which has a row per target: `(q, features)`."""
    return jax.vmap(_product, in_axes=(None, 1))(params["U"], params["V"])
