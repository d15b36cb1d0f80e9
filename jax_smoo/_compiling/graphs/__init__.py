"""Objectives as graphs of operations, to find the work that they share."""
