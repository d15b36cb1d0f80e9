"""The paper's two data sets."""

from jax_smoo._catalogue.datasets import beijing, synthetic

__all__ = ["beijing", "synthetic"]
