"""The objectives and constraints as the host's functions of one vector, with their derivatives.

They run in double precision, whatever the parameters' dtype, as the solvers' tests for convergence
assume it. A function that refuses float64, or that computes something else in it, runs as it is.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse

from jax_smoo._base.tracing import Static
from jax_smoo._base.types import PyTree
from jax_smoo._compiling.cache import Program, compiled, on_cpu
from jax_smoo._compiling.placement import ONE_CORE_OPTIONS
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.layout import Carried, Layout
from jax_smoo._problem.models.model import with_leaves
from jax_smoo._problem.objectives import Sample

# In double precision the values must be those in the problem's own dtype, within this share.
AGREEMENT = 0.01
# The derivatives of a linear problem differ by less than this share.
LINEAR = 1e-4
# The most entries of a dense Jacobian that is computed to find that out.
MOST_ENTRIES = 2 * 10**7


class Given(NamedTuple):
    problem: CheckedProblem
    layout: Static[Layout]
    carried: Carried


def outputs(given: Given, x: jax.Array) -> jax.Array:
    """The losses and then the constraint values, on all rows."""
    problem, data = given.problem, given.problem.data
    if x.dtype == np.float64:
        data = jax.tree.map(lambda a: a.astype(float) if a.dtype == np.float32 else a, data)
    params = given.layout.value.params(x, given.carried)
    parts = problem.losses_and_constraints(params, Sample(data, None))
    return jnp.concatenate([part.astype(x.dtype) for part in parts])


def _dense_jacobian(given: Given, is_reversible: Static[bool], x: jax.Array) -> jax.Array:
    is_wide = given.problem.objectives.count + len(given.problem.is_equality) < len(x)
    differentiate = jax.jacrev if is_reversible.value and is_wide else jax.jacfwd
    return differentiate(functools.partial(outputs, given))(x).ravel()


def _dense_hessian(given: Given, x: jax.Array, weights: jax.Array) -> jax.Array:
    return jax.hessian(lambda x: outputs(given, x) @ weights)(x)[np.tril_indices(len(x))]


@compiled
def _as_returned(given: Given, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    layout = given.layout.value
    params = layout.params(x, given.carried)
    tolerances = with_leaves(optax.tree.zeros_like(params), given.problem.tolerances(params))
    return layout.rounded(x), outputs(given, x), layout.vector(tolerances)


class Functions:
    """A Jacobian is its entries at `pattern`, of which the objectives' come first and are dense."""

    def __init__(self, problem: CheckedProblem, carried: Carried, points: np.ndarray) -> None:
        """`points` are some at which to compare the two precisions."""
        layout, self.is_reversible = Layout.of(problem), problem.is_reversible()
        self.own = Given(problem, Static(layout), jax.device_put(carried))
        self.q, self.size, self._own_dtype = problem.objectives.count, layout.size, layout.dtype
        self.example = points[-1]
        self.count = self.q + len(problem.is_equality)
        self.is_double, self.given = (
            True,
            self.own._replace(layout=Static(layout.widened(np.float64))),
        )
        self.values = self.on_host(outputs)
        if not self._agrees_at(points):
            self.is_double, self.given = layout.dtype == np.float64, self.own
            self.values = self.on_host(outputs)
        self.jacobian = self.on_host(_dense_jacobian, Static(self.is_reversible))
        # The second derivatives of a weighted sum of all values, at `hessian_pattern`, if known.
        self.hessian: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
        self.hessian_pattern = np.zeros((2, 0), int)

    @functools.cached_property
    def pattern(self) -> np.ndarray:
        """Rows and columns."""
        return np.indices((self.count, self.size)).reshape(2, -1)

    @contextlib.contextmanager
    def precision(self) -> Iterator[np.dtype]:
        is_wide = self.is_double or jax.config.values["jax_enable_x64"]
        with jax.enable_x64(is_wide), jax.numpy_dtype_promotion("standard"):
            yield self.given.layout.value.dtype

    def on_host(
        self, function: Callable[..., jax.Array], *fixed: PyTree
    ) -> Callable[..., np.ndarray]:
        """`function(given, *fixed, *arrays)`. The solvers often ask twice for the same point."""
        programs: list[Program] = []
        leaves = jax.tree.leaves((self.given, fixed))

        @functools.lru_cache(maxsize=1)
        def call(*arguments: bytes) -> np.ndarray:
            with self.precision() as dtype:
                arrays = [np.frombuffer(argument).astype(dtype) for argument in arguments]
                if not programs:
                    program = compiled(function, on_cpu(tuple(ONE_CORE_OPTIONS.items())))
                    programs.append(program.program(self.given, *fixed, *arrays))
                return np.asarray(programs[0](leaves + arrays), float)

        return lambda *arrays: call(*(np.asarray(array, float).tobytes() for array in arrays))

    def add_dense_hessian(self) -> None:
        # JAX raises all kinds of errors for operations without a second derivative.
        with contextlib.suppress(Exception):
            hessian = self.on_host(_dense_hessian)
            hessian(self.example, np.ones(self.count))
            self.hessian, self.hessian_pattern = hessian, np.array(np.tril_indices(self.size))

    def matrix(self, x: np.ndarray) -> sparse.csr_array:
        """The Jacobian, with zeros for what is not finite."""
        entries = np.nan_to_num(self.jacobian(x), posinf=0, neginf=0)
        return sparse.csr_array((entries, tuple(self.pattern)), (self.count, self.size))

    def is_linear_at(self, points: np.ndarray) -> bool:
        if self.size * self.count > MOST_ENTRIES:
            return False
        # Three values tell most problems apart, with no derivative to compile.
        a, middle, b = map(self.values, (points[0], (points[0] + points[-1]) / 2, points[-1]))
        if not (np.abs(a + b - 2 * middle) <= LINEAR * (np.abs(a) + np.abs(b))).all():
            return False
        return self.has_one_jacobian(points)

    def has_one_jacobian(self, points: np.ndarray) -> bool:
        first = self.jacobian(points[0])
        return all(np.allclose(self.jacobian(x), first, LINEAR, 0) for x in points[1:])

    def as_returned(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In the problem's own dtypes: the point, its values, and its parameters' tolerances."""
        point, values, tolerances = _as_returned(self.own, x.astype(self._own_dtype))
        return np.asarray(point), np.asarray(values, float), np.asarray(tolerances, float)

    def _agrees_at(self, points: np.ndarray) -> bool:
        """A loop may refuse a float64 state, and random numbers are others in float64."""
        own = np.array([self.as_returned(x)[1] for x in points])
        try:
            wide = np.array([self.values(x) for x in points])
        except (TypeError, ValueError, jax.errors.JaxRuntimeError):
            return False
        is_finite = np.isfinite(own)
        errors = np.where(is_finite, np.abs(wide - own), 0)
        sizes = np.where(is_finite, np.abs(own), 0).max(axis=0)
        return bool((np.median(errors, axis=0) <= AGREEMENT * sizes + 1e-6).all())
