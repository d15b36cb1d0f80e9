"""Lending JAX's former private names to a package that still imports them."""

import contextlib
import importlib
from collections.abc import Iterator

from jax.extend.core import ClosedJaxpr


@contextlib.contextmanager
def old_private_names() -> Iterator[None]:
    """asdex 0.5.2 takes `ClosedJaxpr` from a private module, where JAX 0.12 no longer has it."""
    private = importlib.import_module("jax._src.core")
    if hasattr(private, "ClosedJaxpr"):
        yield
        return
    vars(private)["ClosedJaxpr"] = ClosedJaxpr
    try:
        yield
    finally:
        vars(private).pop("ClosedJaxpr", None)
