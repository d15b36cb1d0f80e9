"""The paper's two data sets."""

from jax_smoo._app.beijing import beijing
from jax_smoo._app.dataset import synthetic

__all__ = ["beijing", "synthetic"]
