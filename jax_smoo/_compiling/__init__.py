"""Turning the user's functions into compiled code that runs on many lanes."""
