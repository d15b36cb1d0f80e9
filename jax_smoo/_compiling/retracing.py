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
    """Holds up to `room` items, and drops the least recently used first. Threads may share it."""

    def __init__(self, room: int) -> None:
        self._items: collections.OrderedDict[Hashable, T] = collections.OrderedDict()
        self._lock = threading.RLock()
        self.room = room

    def get(self, key: Hashable) -> T | None:
        with self._lock:
            item = self._items.get(key)
            if item is not None:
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
    """A function's jaxpr, with the shapes and dtypes of what the function returns."""

    name: str
    jaxpr: ClosedJaxpr
    shapes: PyTree

    @classmethod
    def of(cls, function: Callable[..., PyTree], *args: PyTree) -> "Trace":
        """Traces `function(*args)`. The leaves of the arguments may be mere shapes."""
        leaves, structure = jax.tree.flatten(args)

        # JAX's own caches keep a trace for as long as its function lives, which this one does not.
        def of_leaves(*leaves: jax.Array) -> PyTree:
            return function(*jax.tree.unflatten(structure, leaves))

        name = getattr(function, "__name__", "program")
        of_leaves.__name__ = name
        jaxpr, shapes = jax.make_jaxpr(of_leaves, return_shape=True)(*leaves)
        return cls(name, jaxpr, shapes)

    @functools.cached_property
    def code(self) -> Identity:
        """A key that is equal for traces with equal results from equal constants and inputs."""
        return Identities(with_rules=False).of_code(self.jaxpr)

    @functools.cached_property
    def identity(self) -> Identity | None:
        """A key like `code` that covers the derivatives too, or None if a rule is opaque."""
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
        """Traces the function anew, and tells whether its code and its constants are as before."""
        if self.identity is None:
            return False
        # If tracing fails, it will fail again where the user's error has its context.
        with (
            contextlib.suppress(Exception),
            jax.sharding.use_abstract_mesh(self.mesh),
            jax.default_matmul_precision(self.precision),
        ):
            now = once_per_call(_user_trace, Static(self.function), *self.args)
            has_same_code = now.identity == self.identity
            return has_same_code and all(map(_are_equal, now.jaxpr.consts, self.constants))
        return False


@dataclasses.dataclass
class _Remembered:
    """A result that was worked out by tracing, and the user's functions that it rests on."""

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


class _Snapshot(NamedTuple):
    # Holding the closed-over array keeps its id from being used again.
    original: Array
    copy: Array


@dataclasses.dataclass
class _PublicCall:
    """What one call of a public function has traced and copied so far."""

    run: object
    shelf: Shelf | None
    results: dict[Hashable, _Remembered] = dataclasses.field(default_factory=dict)
    # By the id of the closed-over array.
    snapshots: dict[int, _Snapshot] = dataclasses.field(default_factory=dict)
    # Those of the result that is being made, if any, by the ids of their traces.
    dependencies: dict[int, _Dependency] | None = None
    has_tracers: bool = False

    @property
    def kept(self) -> LRUCache[_Remembered]:
        """The cache for results that outlive this call."""
        if self.shelf and self.shelf.is_in_use:
            return self.shelf.results
        return _kept


_call: contextvars.ContextVar[_PublicCall] = contextvars.ContextVar("jax_smoo call")
_kept: LRUCache[_Remembered] = LRUCache(MAX_RESULTS)


@contextlib.contextmanager
def public_call(run: object = None) -> Iterator[None]:
    """Within it each function is traced once. Calls with one `run` trust each other's traces."""
    outer = _call.get(None)
    shelf = outer.shelf if outer else None
    token = _call.set(_PublicCall(run, shelf))
    try:
        yield
    finally:
        _call.reset(token)


def offer(shelf: Shelf) -> None:
    """Tells the running call which problem it works on. Of several, one with large arrays wins."""
    call = _call.get(None)
    if call is None:
        return
    has_large_arrays = call.shelf is not None and call.shelf.is_in_use
    if not has_large_arrays:
        call.shelf = shelf


def once_per_call(make: Callable[..., T], *args: PyTree) -> T:
    """Returns `make(*args)`, made once in each public call.

    `make` may read only the types of the leaves, and not their values.
    """
    return _cached(make, args, is_kept=False)


def remembered(make: Callable[..., T], *args: PyTree) -> T:
    """Returns `make(*args)`, kept for as long as the user's functions trace alike.

    `make` may read only the types of the leaves, and its result must hold no trace.
    """
    return _cached(make, args, is_kept=True)


def _cached(make: Callable[..., T], args: PyTree, is_kept: bool) -> T:
    call = _call.get(None)
    if call is None:
        with public_call():
            return _cached(make, args, is_kept)

    leaves, structure = jax.tree.flatten(args)
    key = Identity(make, structure, *map(_type_of, leaves), jax_settings())
    result = call.results.get(key)
    if result is None:
        result = _recall_or_make(call, key, make, args, is_kept)
        result.run = call.run or result.run
        call.results[key] = result

    # Whatever is being made from this result rests on the same functions.
    if call.dependencies is not None:
        call.dependencies.update(result.dependencies)
    return typing.cast(T, result.value)


def _recall_or_make(
    call: _PublicCall, key: Identity, make: Callable[..., object], args: PyTree, is_kept: bool
) -> _Remembered:
    """Returns an earlier call's result if it still holds, and otherwise makes a new one."""
    outer_dependencies = call.dependencies
    try:
        earlier = call.kept.get(key) if is_kept else None
        call.dependencies = None
        if earlier is not None and _holds(earlier, call.run):
            return earlier

        call.dependencies = {}
        value = make(*args)
        result = _Remembered(value, call.dependencies)
        if is_kept and not call.has_tracers:
            call.kept.put(key, result)
        return result
    finally:
        call.dependencies = outer_dependencies


def _type_of(leaf: object) -> object:
    return leaf if isinstance(leaf, jax.core.AbstractValue) else jax.typeof(leaf)


def _holds(result: _Remembered, run: object) -> bool:
    is_trusted = run is not None and run is result.run
    return is_trusted or all(each.is_unchanged() for each in result.dependencies.values())


def jax_settings() -> Identity:
    """Returns a key for JAX's present configuration, mesh and backend."""
    values = (*jax.config.values.values(), jax.sharding.get_abstract_mesh(), jax.default_backend())
    try:
        return Identity(*values)
    except TypeError:
        return Identity(*map(Static, values))


def trace_user(function: Callable[..., PyTree], *args: PyTree) -> Trace:
    """Traces a function that runs the user's code. What is being made now depends on it."""
    trace = once_per_call(_user_trace, Static(function), *args)
    call = _call.get(None)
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
    """Returns whether a result is being made, for which the user's functions are noted."""
    call = _call.get(None)
    return call is not None and call.dependencies is not None


def call_user(function: Callable[..., T], *args: PyTree) -> T:
    """Returns `function(*args)`. Traced code calls the user's functions in no other way."""
    if not is_recording():
        return function(*args)
    trace = trace_user(function, *args)
    has_opaque_rule = trace.identity is None
    if has_opaque_rule:
        return with_fresh_rules(function, args, is_reverse=has_custom_vjp(trace.jaxpr))
    return function(*args)


def snapshot(constant: Array) -> Array:
    """Returns a closed-over array as a program's argument: safe from edits, tied to no device."""
    call = _call.get()
    if isinstance(constant, jax.core.Tracer):
        call.has_tracers = True
        return constant
    if not _needs_copy(constant):
        return constant

    if id(constant) not in call.snapshots:
        with jax.core.eval_context(), _without_mesh():
            host = constant if isinstance(constant, np.ndarray) else whole_on_host(raw(constant))
            on_device = jax.device_put(host.copy())
            copy = with_keys(on_device, constant)
        call.snapshots[id(constant)] = _Snapshot(original=constant, copy=copy)
    return call.snapshots[id(constant)].copy


def _needs_copy(constant: Array) -> bool:
    """Returns whether it is a NumPy array, which can be edited, or is committed to a device.

    A reference is passed as it is, and so is an array on a mesh with explicit axes.
    """
    is_tied = getattr(constant, "committed", isinstance(constant, np.ndarray))
    if not is_tied or isinstance(constant, jax.Ref):
        return False
    return not jax.typeof(constant).sharding.mesh.explicit_axes


def _without_mesh() -> contextlib.AbstractContextManager[object]:
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def _are_equal(constant: Array, old: Array) -> bool:
    """Compares a constant with an old snapshot bit for bit. An equal one serves this call too."""
    snapshots = _call.get().snapshots
    if constant is old:
        return True
    if id(constant) in snapshots and snapshots[id(constant)].copy is old:
        return True

    with jax.core.eval_context():
        is_equal = np.array_equal(_as_bytes(constant), _as_bytes(old))
    if is_equal:
        snapshots[id(constant)] = _Snapshot(original=constant, copy=old)
    return is_equal


def _as_bytes(array: Array) -> np.ndarray:
    flat = np.asarray(raw(array)).reshape(-1)
    return flat.view(np.uint8)


def with_fresh_rules(function: Callable[..., T], args: PyTree, is_reverse: bool) -> T:
    """Returns `function(*args)`, as a call that is made again when it is differentiated.

    JAX differentiates a loop after it has traced the body. A custom rule that closes over a value
    of that trace would then fail, though `jax.grad` of the function alone works.
    With `is_reverse` the call can be differentiated in reverse mode only.
    """
    leaves, structure = jax.tree.flatten(args)

    def call(*leaves: jax.Array) -> T:
        return function(*jax.tree.unflatten(structure, leaves))

    def at(leaves: Sequence[jax.Array], moving: _Moving) -> T:
        moved = [moving.get(i, leaf) for i, leaf in enumerate(leaves)]
        return call(*moved)

    def push_forward(leaves: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[T, T]:
        nonzero = {i: x for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}
        moving = {i: leaves[i] for i in nonzero}
        return jax.jvp(functools.partial(at, leaves), (moving,), (nonzero,))

    def forward(*primals: CustomVJPPrimal) -> tuple[T, tuple[list[jax.Array], _Moving]]:
        leaves = [primal.value for primal in primals]
        moving = {i: primal.value for i, primal in enumerate(primals) if primal.perturbed}
        return call(*leaves), (leaves, moving)

    def pull_back(saved: tuple[list[jax.Array], _Moving], cotangent: T) -> tuple[PyTree, ...]:
        leaves, moving = saved
        cotangent = jax.tree.map(_instantiated, cotangent)
        vjp = jax.vjp(functools.partial(at, leaves), moving)[1]
        (gradients,) = vjp(cotangent)
        return tuple(gradients.get(i) for i in range(len(leaves)))

    if is_reverse:
        reverse = jax.custom_vjp(call)
        reverse.defvjp(forward, pull_back, symbolic_zeros=True)
        return reverse(*leaves)
    both = jax.custom_jvp(call)
    both.defjvp(push_forward, symbolic_zeros=True)
    return both(*leaves)


def _instantiated(cotangent: Array | SymbolicZero) -> Array:
    if isinstance(cotangent, SymbolicZero):
        return np.zeros(cotangent.shape, cotangent.dtype)
    return cotangent
