"""Choosing a model within a limit: how often the limit holds, and what the means of it cost."""
