"""`jax-smoo front`: read, fit, report and write."""

import csv
import functools
import io
import json
import shutil
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from jax_smoo._base.files import written_atomically
from jax_smoo._cli.tables import design
from jax_smoo._cli.tables.choices import Choices
from jax_smoo._cli.tables.design import Design
from jax_smoo._cli.tables.files import reading
from jax_smoo._cli.tables.habits import remarks
from jax_smoo._cli.tables.limits import MAX_TARGETS
from jax_smoo._cli.tables.names import tidy
from jax_smoo._front.front import Front

OUTPUTS = ("front.csv", "front.png", "front.npz", "model.json")
PROMISED_GAP = 0.01
MODEL_FORMAT, MODEL_VERSION = "jax_smoo.model", 1


def run(
    paths: Sequence[Path], choices: Choices, rank: int, out: Path, set_up_jax: Callable[[], None]
) -> None:
    _check(paths, choices, rank, out)
    notes: list[str] = []
    try:
        data = load(paths, choices, notes)
    finally:
        for note in notes:
            print(note)
    names = [target["column"] for target in data.targets]
    if rank >= min(len(names), len(data.features)):
        print(
            f"Warning: at rank {rank} each of the {len(names)} targets gets its own best fit from "
            f"the {len(data.features)} feature(s), so they do not conflict and the front is one "
            f"point." + (" Lower --rank to see a trade-off." if rank > 1 else "")
        )
    rank = min(rank, len(names))

    # A table that is refused need not wait for matplotlib to load.
    set_up_jax()
    from jax_smoo._cli.tables import fitting, held_out

    train, test = slice(data.train), slice(data.train, None)
    front, gaps = fitting.fit(data.x[train], data.y[train], rank, names, choices.seed)
    tested = fitting.errors(front, data.x[test], data.y[test]) if len(data.x[test]) else None
    print(f"Standardised mean squared errors on the training rows, at rank {rank}:\n{front}")
    prefix = "" if gaps.max() <= PROMISED_GAP else "Warning: "
    print(f"{prefix}The worst lane is {max(gaps.max(), 0):.3%} above the exact front.")
    print(*held_out.report(front, tested, data, choices.shuffle), sep="\n")
    for note in write(out, front, tested, data):
        print(note)
    print(f"Wrote {', '.join(OUTPUTS)} to {out}")


def load(paths: Sequence[Path], choices: Choices, notes: list[str]) -> Design:
    """Adds what it does to `notes`, also if it fails."""
    preview = functools.partial(design.refuse_early, choices=choices)
    table = reading.read(paths, choices, preview, notes)
    table = remarks.without_remarks(table, notes)
    columns = sum(map(bool, table.headings.values()))
    notes.insert(
        0, f"Read {len(table):,} rows of {columns} columns from {len(table.sources)} file(s)."
    )
    return design.build(table, choices, notes)


def _check(paths: Sequence[Path], choices: Choices, rank: int, out: Path) -> None:
    if not 2 <= len(choices.targets) <= MAX_TARGETS:
        raise ValueError(
            f"--targets names {len(choices.targets)} column(s); a trade-off takes 2 to "
            f"{MAX_TARGETS}, with spaces between them."
        )
    if len(set(map(tidy, choices.targets))) < len(choices.targets):
        raise ValueError("a column is named twice among --targets.")
    if rank < 1:
        raise ValueError(f"--rank must be at least 1, got {rank}.")
    if not 0 <= choices.test_fraction < 1:
        raise ValueError(
            f"--test-fraction must be at least 0 and below 1, got {choices.test_fraction}."
        )
    if not 0 <= choices.seed < 2**31:
        raise ValueError(f"--seed must be from 0 to {2**31 - 1}, got {choices.seed}.")
    if any(place.exists() and not place.is_dir() for place in (out, *out.parents)):
        raise ValueError(f"--out {out} is a file or lies below one; pass a folder.")
    for target in (out / name for name in OUTPUTS):
        if target.is_dir() or target.resolve() in {path.resolve() for path in paths}:
            raise ValueError(
                f"the output {target} would replace a folder or an input; pass another --out."
            )


def write(out: Path, front: Front, tested: np.ndarray | None, data: Design) -> list[str]:
    """Makes all files before it replaces any, so that a failure leaves earlier output whole.

    Returns what the user should know about them.
    """
    from jax_smoo._cli.tables import picture

    out.mkdir(parents=True, exist_ok=True)
    drafts = Path(tempfile.mkdtemp(prefix=".draft-", dir=out))
    try:
        (drafts / "front.csv").write_text(_as_csv(front, tested), encoding="utf-8", newline="")
        front.save(drafts / "front.npz")
        model = {"format": MODEL_FORMAT, "version": MODEL_VERSION}
        text = json.dumps({**model, "features": data.features, "targets": data.targets}, indent=1)
        (drafts / "model.json").write_text(text, encoding="utf-8")
        notes = picture.save(drafts / "front.png", front, tested)
        for draft in list(drafts.iterdir()):
            with written_atomically(out / draft.name) as file:
                file.write(draft.read_bytes())
    finally:
        shutil.rmtree(drafts)
    return notes


def _as_csv(front: Front, tested: np.ndarray | None) -> str:
    """Every header begins with a prefix, so a spreadsheet never reads a name as a formula."""
    groups = {"m": front.frequencies, "train": front.values, "test": tested}
    columns = {
        f"{prefix}_{name}": numbers[:, k].tolist()
        for prefix, numbers in groups.items()
        if numbers is not None
        for k, name in enumerate(front.names)
    } | {"nondominated": front.nondominated.tolist()}
    text = io.StringIO()
    # With quotes, a name stays one cell for a spreadsheet that splits at semicolons as well.
    is_plain = not any(";" in name for name in front.names)
    writer = functools.partial(csv.writer, text, lineterminator="\n")
    writer(quoting=csv.QUOTE_MINIMAL if is_plain else csv.QUOTE_ALL).writerow(columns)
    writer().writerows(zip(*columns.values(), strict=True))
    return text.getvalue()
