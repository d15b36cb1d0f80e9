"""Finding out whether a finished run went wrong, and why."""
