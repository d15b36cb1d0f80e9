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
MODEL_FORMAT = "jax_smoo.model"
MODEL_VERSION = 1


def run(
    paths: Sequence[Path], choices: Choices, rank: int, out: Path, set_up_jax: Callable[[], None]
) -> None:
    """Fits a front to the tables at `paths`, prints a report, and writes `OUTPUTS` to `out`."""
    _check(paths, choices, rank, out)
    notes: list[str] = []
    try:
        data = load(paths, choices, notes)
    finally:
        for note in notes:
            print(note)
    names = [target["column"] for target in data.targets]
    _warn_of_full_rank(rank, targets=len(names), features=len(data.features))
    rank = min(rank, len(names))

    # A table that is refused need not wait for matplotlib to load.
    set_up_jax()
    from jax_smoo._cli.tables import fitting, held_out

    x_train, x_test = data.x[: data.train], data.x[data.train :]
    y_train, y_test = data.y[: data.train], data.y[data.train :]
    front, gaps = fitting.fit(x_train, y_train, rank, names, choices.seed)
    tested = fitting.errors(front, x_test, y_test) if len(x_test) else None

    print(f"Standardised mean squared errors on the training rows, at rank {rank}:\n{front}")
    worst_gap = gaps.max()
    prefix = "" if worst_gap <= PROMISED_GAP else "Warning: "
    print(f"{prefix}The worst lane is {max(worst_gap, 0):.3%} above the exact front.")
    print(*held_out.report(front, tested, data, choices.shuffle), sep="\n")
    for note in write(out, front, tested, data):
        print(note)
    print(f"Wrote {', '.join(OUTPUTS)} to {out}")


def _warn_of_full_rank(rank: int, targets: int, features: int) -> None:
    if rank < min(targets, features):
        return
    way_out = " Lower --rank to see a trade-off." if rank > 1 else ""
    print(
        f"Warning: at rank {rank} each of the {targets} targets gets its own best fit from "
        f"the {features} feature(s), so they do not conflict and the front is one point.{way_out}"
    )


def load(paths: Sequence[Path], choices: Choices, notes: list[str]) -> Design:
    """Reads and standardises the tables. Adds what it does to `notes`, also if it fails."""
    preview = functools.partial(design.refuse_early, choices=choices)
    table = reading.read(paths, choices, preview, notes)
    table = remarks.without_remarks(table, notes)
    columns = sum(1 for heading in table.headings.values() if heading)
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
    distinct_targets = {tidy(name) for name in choices.targets}
    if len(distinct_targets) < len(choices.targets):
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
    for name in OUTPUTS:
        target = out / name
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
        (drafts / "model.json").write_text(_as_json(data), encoding="utf-8")
        notes = picture.save(drafts / "front.png", front, tested)
        for draft in list(drafts.iterdir()):
            with written_atomically(out / draft.name) as file:
                file.write(draft.read_bytes())
    finally:
        shutil.rmtree(drafts)
    return notes


def _as_json(data: Design) -> str:
    model = {
        "format": MODEL_FORMAT,
        "version": MODEL_VERSION,
        "features": data.features,
        "targets": data.targets,
    }
    return json.dumps(model, indent=1)


def _as_csv(front: Front, tested: np.ndarray | None) -> str:
    """Returns the text of `front.csv`, with a row for each lane.

    Every header begins with a prefix, so a spreadsheet never reads a name as a formula.
    """
    groups = {"m": front.frequencies, "train": front.values}
    if tested is not None:
        groups["test"] = tested
    columns = {}
    for prefix, numbers in groups.items():
        for k, name in enumerate(front.names):
            columns[f"{prefix}_{name}"] = numbers[:, k].tolist()
    columns["nondominated"] = front.nondominated.tolist()

    text = io.StringIO()
    # With quotes, a name stays one cell for a spreadsheet that splits at semicolons as well.
    has_semicolon = any(";" in name for name in front.names)
    header_writer = csv.writer(
        text, lineterminator="\n", quoting=csv.QUOTE_ALL if has_semicolon else csv.QUOTE_MINIMAL
    )
    header_writer.writerow(columns)
    rows = zip(*columns.values(), strict=True)
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
