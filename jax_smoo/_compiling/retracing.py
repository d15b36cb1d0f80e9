"""Tracing the user's functions anew in each public call, and the library's only if those changed.

Tracing a sweep's loop takes longer than many a sweep. So whatever is worked out by tracing is
kept with a list of the user's functions that it called, the types of their arguments, and their
traces. The next public call traces just those functions, and compares.

No trace outlives its call. While one is alive, JAX goes on using the float32 copy that it made
of a float64 NumPy array, even after the array was changed.

What is kept holds the user's functions, and so the arrays that they close over. If those are
large, it is kept on the problem's own `Shelf`, and goes when the problem goes.
"""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import threading
import typing
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
from jax.extend.core import ClosedJaxpr

from jax_smoo._base.tracing import Static
from jax_smoo._base.trees import raw, whole_on_host, with_keys
from jax_smoo._base.types import Array, PyTree
from jax_smoo._compiling.identity import Identities, Identity, OpaqueRule
from jax_smoo._compiling.jaxprs import bytes_closed_over, has_custom_vjp

# A sweep keeps about a dozen results.
MAX_RESULTS = 192
# Functions that close over less may outlive their problem, which spares the next one the tracing.
LARGE_CLOSURE = 2**14

T = TypeVar("T")
# The leaves that are differentiated, by their numbers.
_Moving: TypeAlias = dict[int, jax.Array]


class LRUCache(Generic[T]):
    def __init__(self, room: int) -> None:
        self._items: collections.OrderedDict[Hashable, T] = collections.OrderedDict()
        self._lock, self.room = threading.RLock(), room

    def get(self, key: Hashable) -> T | None:
        with self._lock:
            if (item := self._items.get(key)) is not None:
                self._items.move_to_end(key)
            return item

    def put(self, key: Hashable, item: T) -> T:
        with self._lock:
            self._items[key] = item
            while len(self._items) > self.room:
                self._items.popitem(last=False)
            return item


@dataclasses.dataclass(eq=False)
class Trace:
    name: str
    jaxpr: ClosedJaxpr
    shapes: PyTree

    @classmethod
    def of(cls, function: Callable[..., PyTree], *args: PyTree) -> "Trace":
        """The leaves of the arguments may be mere shapes."""
        leaves, structure = jax.tree.flatten(args)

        # JAX's own caches keep a trace for as long as its function lives, which this one does not.
        def of_leaves(*leaves: jax.Array) -> PyTree:
            return function(*jax.tree.unflatten(structure, leaves))

        name = of_leaves.__name__ = getattr(function, "__name__", "program")
        return cls(name, *jax.make_jaxpr(of_leaves, return_shape=True)(*leaves))

    @functools.cached_property
    def code(self) -> Identity:
        """Equal for traces that give equal results from equal constants and inputs."""
        return Identities(with_rules=False).of_code(self.jaxpr)

    @functools.cached_property
    def identity(self) -> Identity | None:
        """The same for their derivatives too; None if a rule is opaque."""
        try:
            code = Identities(with_rules=True).of_code(self.jaxpr)
        except OpaqueRule:
            return None
        return Identity(code, jax.tree.structure(self.shapes))


class _Dependency(NamedTuple):
    """A user's function, and what its trace was."""

    function: Callable[..., PyTree]
    # With types for leaves.
    args: PyTree
    # The settings that the library itself changes on the way to it.
    mesh: jax.sharding.AbstractMesh
    precision: str | None
    identity: Identity | None
    constants: list[Array]

    def is_unchanged(self) -> bool:
        if self.identity is None:
            return False
        # If tracing fails, it will fail again where the user's error has its context.
        with (
            contextlib.suppress(Exception),
            jax.sharding.use_abstract_mesh(self.mesh),
            jax.default_matmul_precision(self.precision),
        ):
            now = once_per_call(_user_trace, Static(self.function), *self.args)
            is_same = now.identity == self.identity
            return is_same and all(map(_are_equal, now.jaxpr.consts, self.constants))
        return False


@dataclasses.dataclass
class _Remembered:
    value: object
    dependencies: dict[int, _Dependency]
    # The run of `step` calls in which it was last found to hold.
    run: object = None


class Shelf:
    """Where one problem keeps its results, once it is known to close over large arrays."""

    def __init__(self) -> None:
        self.results: LRUCache[_Remembered] = LRUCache(MAX_RESULTS)
        self.is_in_use = False

    def __reduce__(self) -> tuple[type["Shelf"], tuple[()]]:
        """A copy of a problem begins with an empty one."""
        return Shelf, ()


@dataclasses.dataclass
class _PublicCall:
    run: object
    shelf: Shelf | None
    results: dict[Hashable, _Remembered] = dataclasses.field(default_factory=dict)
    # By the id of a closed-over array: that array, and its `snapshot`.
    snapshots: dict[int, tuple[object, Array]] = dataclasses.field(default_factory=dict)
    # Those of the result that is being made, if any, by the ids of their traces.
    dependencies: dict[int, _Dependency] | None = None
    has_tracers: bool = False

    @property
    def kept(self) -> LRUCache[_Remembered]:
        return self.shelf.results if self.shelf and self.shelf.is_in_use else _kept


_call: contextvars.ContextVar[_PublicCall] = contextvars.ContextVar("jax_smoo call")
_kept: LRUCache[_Remembered] = LRUCache(MAX_RESULTS)


@contextlib.contextmanager
def public_call(run: object = None) -> Iterator[None]:
    """Within it each function is traced once. Calls with one `run` trust each other's traces."""
    outer = _call.get(None)
    token = _call.set(_PublicCall(run, outer.shelf if outer else None))
    try:
        yield
    finally:
        _call.reset(token)


def offer(shelf: Shelf) -> None:
    """Tells the running call which problem it works on. Of several, one with large arrays wins."""
    call = _call.get(None)
    if call is not None and not (call.shelf and call.shelf.is_in_use):
        call.shelf = shelf


def once_per_call(make: Callable[..., T], *args: PyTree) -> T:
    """`make(*args)`, for a `make` that reads only the types of the leaves."""
    return _cached(make, args, is_kept=False)


def remembered(make: Callable[..., T], *args: PyTree) -> T:
    """The same, kept for as long as the user's functions trace alike. It must hold no trace."""
    return _cached(make, args, is_kept=True)


def _cached(make: Callable[..., T], args: PyTree, is_kept: bool) -> T:
    if (call := _call.get(None)) is None:
        with public_call():
            return _cached(make, args, is_kept)
    leaves, structure = jax.tree.flatten(args)
    key = Identity(make, structure, *map(_type_of, leaves), jax_settings())
    outer = call.dependencies
    if (result := call.results.get(key)) is None:
        try:
            call.dependencies, result = None, call.kept.get(key) if is_kept else None
            if result is None or not _holds(result, call.run):
                call.dependencies = {}
                result = _Remembered(make(*args), call.dependencies)
                if is_kept and not call.has_tracers:
                    call.kept.put(key, result)
        finally:
            call.dependencies = outer
        call.results[key], result.run = result, call.run or result.run
    if outer is not None:
        outer.update(result.dependencies)
    return typing.cast(T, result.value)


def _type_of(leaf: object) -> object:
    return leaf if isinstance(leaf, jax.core.AbstractValue) else jax.typeof(leaf)


def _holds(result: _Remembered, run: object) -> bool:
    is_trusted = run is not None and run is result.run
    return is_trusted or all(each.is_unchanged() for each in result.dependencies.values())


def jax_settings() -> Identity:
    values = (*jax.config.values.values(), jax.sharding.get_abstract_mesh(), jax.default_backend())
    try:
        return Identity(*values)
    except TypeError:
        return Identity(*map(Static, values))


def trace_user(function: Callable[..., PyTree], *args: PyTree) -> Trace:
    """The trace of a function that runs the user's code. What is being made now depends on it."""
    trace, call = once_per_call(_user_trace, Static(function), *args), _call.get(None)
    if call and call.dependencies is not None and id(trace) not in call.dependencies:
        call.dependencies[id(trace)] = _Dependency(
            function=function,
            args=jax.tree.map(_type_of, args),
            mesh=jax.sharding.get_abstract_mesh(),
            precision=jax.default_matmul_precision.value,
            identity=trace.identity,
            constants=list(map(snapshot, trace.jaxpr.consts)),
        )
    return trace


def _user_trace(function: Static[Callable[..., PyTree]], *args: PyTree) -> Trace:
    # Nothing is recorded in here, as this one trace shows all that the function calls.
    with public_call():
        trace = Trace.of(function.value, *args)
    shelf = _call.get().shelf
    if shelf and not shelf.is_in_use:
        shelf.is_in_use = bytes_closed_over(trace.jaxpr) >= LARGE_CLOSURE
    return trace


def is_recording() -> bool:
    return (call := _call.get(None)) is not None and call.dependencies is not None


def call_user(function: Callable[..., T], *args: PyTree) -> T:
    """`function(*args)`. Traced code calls the user's functions through this, and no other way."""
    if not is_recording() or (trace := trace_user(function, *args)).identity is not None:
        return function(*args)
    return with_fresh_rules(function, args, has_custom_vjp(trace.jaxpr))


def snapshot(constant: Array) -> Array:
    """A closed-over array as the argument of a program: safe from edits, and tied to no device."""
    call = _call.get()
    if isinstance(constant, jax.core.Tracer):
        call.has_tracers = True
        return constant
    is_free = not getattr(constant, "committed", isinstance(constant, np.ndarray))
    if is_free or isinstance(constant, jax.Ref) or jax.typeof(constant).sharding.mesh.explicit_axes:
        return constant
    if id(constant) not in call.snapshots:
        with jax.core.eval_context(), _without_mesh():
            host = constant if isinstance(constant, np.ndarray) else whole_on_host(raw(constant))
            copy = with_keys(jax.device_put(host.copy()), constant)
        call.snapshots[id(constant)] = constant, copy
    return call.snapshots[id(constant)][1]


def _without_mesh() -> contextlib.AbstractContextManager[object]:
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def _are_equal(constant: Array, old: Array) -> bool:
    """Bit for bit. The old snapshot then serves this call too."""
    snapshots = _call.get().snapshots
    if constant is old or snapshots.get(id(constant), (None, None))[1] is old:
        return True
    with jax.core.eval_context():
        a, b = (np.asarray(raw(x)).reshape(-1).view(np.uint8) for x in (constant, old))
        if is_equal := np.array_equal(a, b):
            snapshots[id(constant)] = constant, old
    return is_equal


def with_fresh_rules(function: Callable[..., T], args: PyTree, is_reverse: bool) -> T:
    """A call that is made again when it is differentiated.

    JAX differentiates a loop after it has traced the body. A custom rule that closes over a value
    of that trace would then fail, though `jax.grad` of the function alone works.
    """
    leaves, structure = jax.tree.flatten(args)

    def call(*leaves: jax.Array) -> T:
        return function(*jax.tree.unflatten(structure, leaves))

    def at(leaves: Sequence[jax.Array], moving: _Moving) -> T:
        return call(*(moving.get(i, x) for i, x in enumerate(leaves)))

    def push_forward(leaves: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[T, T]:
        moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}
        return jax.jvp(functools.partial(at, leaves), ({i: leaves[i] for i in moving},), (moving,))

    def forward(*primals: CustomVJPPrimal) -> tuple[T, tuple[list[jax.Array], _Moving]]:
        leaves = [x.value for x in primals]
        return call(*leaves), (leaves, {i: x.value for i, x in enumerate(primals) if x.perturbed})

    def pull_back(saved: tuple[list[jax.Array], _Moving], cotangent: T) -> tuple[PyTree, ...]:
        cotangent = jax.tree.map(
            lambda x: np.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x, cotangent
        )
        (found,) = jax.vjp(functools.partial(at, saved[0]), saved[1])[1](cotangent)
        return tuple(map(found.get, range(len(saved[0]))))

    if is_reverse:
        reverse = jax.custom_vjp(call)
        reverse.defvjp(forward, pull_back, symbolic_zeros=True)
        return reverse(*leaves)
    both = jax.custom_jvp(call)
    both.defjvp(push_forward, symbolic_zeros=True)
    return both(*leaves)
