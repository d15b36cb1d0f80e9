"""Telling the user why a run went wrong."""
