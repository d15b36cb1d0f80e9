"""Built-in problems, with their data."""
