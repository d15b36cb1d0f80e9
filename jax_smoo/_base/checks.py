"""Checks of simple arguments, and warnings, shared by the public functions."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np

_LIBRARIES = ("jax_smoo", "jax", "optax", "contextlib")


class ConvergenceWarning(UserWarning):
    """A result is finite, but there is evidence that it is not the optimum that was asked for."""


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} sets a size, so it cannot be traced; pass a Python integer "
            f"(under jax.jit, list it in static_argnames)."
        )
    number = value.item() if isinstance(value, np.ndarray | jax.Array) and not value.ndim else value
    if isinstance(number, bool) or not isinstance(number, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(number) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}.")
    return int(number)


def one_of(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        near = difflib.get_close_matches(str(value).lower(), options, n=1)
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}."
            + (f" Did you mean {near[0]!r}?" if near else "")
        )
    return value


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """A warning at the user's own line, however deep in a trace it is raised."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def optional_function(name: str, value: object, form: str) -> None:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function {form}, got {value!r}.")


def random_key(key: object) -> jax.Array:
    """One typed key, from a typed or a `PRNGKey` one."""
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
