"""Runs the notebooks and stores their output: `python -m notebooks.refresh [FILE...]`."""

import sys
from collections.abc import Iterable
from pathlib import Path

import nbclient
import nbformat

WIDGET = "application/vnd.jupyter.widget-view+json"


def executed(file: Path, edits: Iterable[tuple[str, str]] = ()) -> nbformat.NotebookNode:
    """With fresh output, and without widgets, timings or the name of this Python.

    `edits` are pieces of its code, each with what to run in its place.
    """
    notebook = nbformat.read(file, as_version=4)
    for old, new in edits:
        (cell,) = (cell for cell in notebook.cells if old in cell.source)
        cell.source = cell.source.replace(old, new)
    metadata = {"kernelspec": notebook.metadata.kernelspec}
    folder = {"metadata": {"path": file.parent}}
    client = nbclient.NotebookClient(
        notebook, timeout=300, record_timing=False, coalesce_streams=True, resources=folder
    )
    # Its imitation of output widgets can stall until the timeout. Without it, what a widget
    # shows goes to the cell.
    client.comm_open_handlers.clear()
    client.execute()
    notebook.metadata = nbformat.from_dict(metadata)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [out for out in cell.outputs if WIDGET not in out.get("data", {})]
    return notebook


if __name__ == "__main__":
    for file in [*map(Path, sys.argv[1:])] or sorted(Path(__file__).parent.glob("*.ipynb")):
        nbformat.write(executed(file), file)
