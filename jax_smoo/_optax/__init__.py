"""Working with Optax's gradient transformations."""
