"""A result as a value."""
