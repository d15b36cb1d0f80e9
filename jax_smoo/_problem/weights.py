"""Real weights in place of whole frequencies: checking them, and a grid over many decades."""

import itertools
import numbers

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jax_smoo._base import checks
from jax_smoo._base.tracing import is_traced
from jax_smoo._base.types import Array

# The least share of a row that single precision still tells from none.
SMALLEST_SHARE = 1e-37
MAX_POINTS = 1_000_000
# A lattice is thinned only up to this many rows, as that takes a time of their square.
MAX_THINNED = 4096


def log_grid(q: int, points: int, span: float = 1e6) -> np.ndarray:
    """At most `points` rows of `q` weights, whose ratios run from `1 / span` to `span`.

    The ratios are spread evenly over the decades. Each row sums to 1; pass them as `weights=`.

    >>> rows = smoo.log_grid(2, 5, span=100)
    >>> np.round(rows[:, 0] / rows[:, 1], 2).tolist()
    [0.01, 0.1, 1.0, 10.0, 100.0]
    """
    q, points = checks.whole_number("q", q), checks.whole_number("points", points)
    if isinstance(span, bool) or not isinstance(span, numbers.Real):
        raise TypeError(f"span must be a number, the largest ratio of two weights; got {span!r}.")
    if not 1 <= float(span) <= 1e30:
        raise ValueError(
            f"span is the largest ratio of two weights, from 1 to 1e30; got {span!r}. For ratios "
            f"from 1e-3 to 1e3, pass span=1e3."
        )
    if points > MAX_POINTS:
        raise ValueError(f"points is {points:,}, past the limit of {MAX_POINTS:,}; lower it.")
    if 1 in (q, points, span):
        return np.full((1, q), 1 / q)
    if q == 2:
        exponents = np.stack([np.linspace(-1, 1, points), np.zeros(points)], axis=1)
    else:
        exponents = _exponents(q, points)
    rows = float(span) ** exponents
    return rows / rows.sum(axis=1, keepdims=True)


def _exponents(q: int, points: int) -> np.ndarray:
    """Rows between 0 and 1 that hold a 0: a lattice, thinned where a coarser one is too small."""

    def size(steps: int) -> int:
        return (steps + 1) ** q - steps**q

    steps = next(n for n in itertools.count() if size(n + 1) > points)
    if steps and (size(steps) >= 0.75 * points or points > MAX_THINNED):
        return _lattice(q, steps)
    if size(steps + 1) <= 8 * MAX_THINNED:
        candidates = _lattice(q, steps + 1)
    else:
        drawn = np.random.default_rng(0).integers(steps + 2, size=(4 * MAX_THINNED, q))
        candidates = (drawn - drawn.min(axis=1, keepdims=True)) / (steps + 1)
    first = np.vstack([np.zeros(q), np.eye(q), 1 - np.eye(q)])[:points]
    return np.unique(_farthest(first, candidates, min(points, MAX_THINNED)), axis=0)


def _lattice(q: int, steps: int) -> np.ndarray:
    # By the place of the first 0, so that no row comes twice.
    faces = (
        itertools.product(*[range(1, steps + 1)] * k, [0], *[range(steps + 1)] * (q - k - 1))
        for k in range(q)
    )
    return np.array(sorted(itertools.chain(*faces))) / steps


def _farthest(first: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    """`first`, and then each time the candidate whose ratios are least like those taken."""
    rows, away = list(first), np.full(len(candidates), np.inf)
    centred = candidates - candidates.mean(axis=1, keepdims=True)
    squares = (centred**2).sum(axis=1)
    for i in range(count):
        if i == len(rows):
            rows.append(candidates[away.argmax()])
        row = rows[i] - rows[i].mean()
        away = np.minimum(away, squares - 2 * centred @ row + row @ row)
    return np.array(rows)


def check_one_given(frequencies: object, weights: object) -> None:
    if (frequencies is None) == (weights is None):
        found = "neither" if weights is None else "both"
        raise TypeError(
            f"pass either frequencies (whole numbers of steps) or weights= (real numbers); "
            f"got {found}."
        )


def check_weights(weights: npt.ArrayLike, count: int, ndim: int) -> Array:
    """One vector or rows of them, as floats. Of traced ones only the shape can be checked."""
    try:
        array = jnp.asarray(weights) if is_traced(weights) else np.asarray(weights)
    except ValueError:
        raise ValueError(
            "weights has rows of different lengths; give each one number per objective."
        ) from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"weights must be real numbers such as (1, 1e-3), got {weights!r:.80}.")
    if array.ndim != ndim or array.shape[-1] != count or not array.size:
        form = "one number per objective" if ndim == 1 else "a row per lane and as many columns"
        hint = {(1, 2): " For one run per row, call sweep.", (2, 1): " For one vector, call solve."}
        raise ValueError(
            f"the problem has {count} objectives, and weights must have {form}; got shape "
            f"{array.shape}.{hint.get((ndim, array.ndim), '')}"
        )
    if isinstance(array, jax.Array):
        return array.astype(float)
    rows = np.atleast_2d(array).astype(np.float64)
    largest = rows.max(axis=1, keepdims=True)
    for is_bad, fault in (
        (~np.isfinite(rows), "must be finite"),
        (rows < 0, "cannot be negative (to maximise an objective, pass Problem maximize=)"),
        (largest == 0, "cannot all be zero"),
        (
            (rows > 0) & (rows < SMALLEST_SHARE * largest),
            f"must be 0 or at least {SMALLEST_SHARE:g} of the largest (pass scale= for the rest)",
        ),
    ):
        if is_bad.any():
            raise ValueError(f"weights {fault}; got {tuple(rows[is_bad.any(axis=1)][0].tolist())}.")
    return rows.reshape(array.shape)


def shares(weights: Array) -> Array:
    """Rows that sum to 1. A traced negative weight stays negative, and spoils its run."""
    xp = np if isinstance(weights, np.ndarray) else jnp
    relative = weights / xp.abs(weights).max(axis=-1, keepdims=True)
    return relative / xp.abs(relative).sum(axis=-1, keepdims=True)


def cycle_for(count: int) -> int:
    """The steps in a cycle under real weights: two pairs for each objective, on average."""
    return 4 * count
