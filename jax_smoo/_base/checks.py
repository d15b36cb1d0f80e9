"""Checks of simple arguments, and warnings, shared by the public functions."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Collection, Hashable, Sequence
from types import FrameType

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jax_smoo._base.tracing import is_traced, under_transformation
from jax_smoo._base.types import Array

_LIBRARIES = ("jax_smoo", "jax", "optax", "contextlib")
_MAX_LISTED = 8


class ConvergenceWarning(UserWarning):
    """A result is finite, but there is evidence that it is not the optimum that was asked for."""


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    """Returns the argument `name` as an int. It must be known now, and at least `minimum`."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} sets a size, so it cannot be traced; pass a Python integer "
            f"(under jax.jit, list it in static_argnames)."
        )
    number = value
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        number = value.item()
    if isinstance(number, bool) or not isinstance(number, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(number) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}.")
    return int(number)


def real_number(name: str, value: object, example: str) -> float:
    """Returns the argument `name` as a float. It must be a number that is known now."""
    is_scalar = isinstance(value, np.ndarray | jax.Array) and not (value.ndim or is_traced(value))
    number = np.asarray(value).item() if is_scalar else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a number, such as {example}; got {value!r:.80}.")
    return float(number)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r:.80}.")
    return bool(value)


def number_array(name: str, value: npt.ArrayLike, example: str) -> Array:
    """Returns the argument `name` as an array of real numbers, which may be traced."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths; give each one number per objective."
        ) from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be {example}, got {value!r:.80}.")
    return array


def one_of(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        hint = suggestion(str(value).lower(), options)
        raise ValueError(f"{name} must be one of {listing([*options])}; got {value!r}.{hint}")
    return value


def suggestion(value: str, options: Collection[str]) -> str:
    """Returns a sentence to end a message with, which names the nearest option, if one is near."""
    near = difflib.get_close_matches(value, options, n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warns at the user's own line, however deep in a trace it is called."""
    frame = inspect.currentframe()
    level = 1
    while frame and _package_of(frame) in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _package_of(frame: FrameType) -> str:
    module_name = frame.f_globals.get("__name__", "")
    return module_name.partition(".")[0]


def optional_function(name: str, value: object, form: str) -> None:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function {form}, got {value!r}.")


def not_transformed(name: str) -> None:
    if under_transformation():
        raise TypeError(
            f"{name} compiles and schedules its own work, so it cannot run under jit, vmap or "
            f"grad; call it directly, or transform smoo.solve."
        )


def random_key(key: object) -> jax.Array:
    """Returns one typed key, from a typed or a `PRNGKey` one."""
    if isinstance(key, np.ndarray | jax.Array):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.ndim == 0:
                return jnp.asarray(key)
        elif key.dtype == np.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(jnp.asarray(key))
        found = f"an array of shape {key.shape} and dtype {key.dtype}"
    else:
        found = repr(key)
    raise TypeError(f"key must be one JAX random key, got {found}; pass key=jax.random.key(0).")


def listing(labels: Sequence[Hashable]) -> str:
    """Returns the first few labels for a message, and says how many more there are."""
    shown = ", ".join(repr(label) for label in labels[:_MAX_LISTED])
    if len(labels) <= _MAX_LISTED:
        return shown
    return f"{shown} and {len(labels) - _MAX_LISTED} more"
