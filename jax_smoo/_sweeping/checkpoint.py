"""Saving a sweep as it goes, through Orbax.

Format 1 is a folder with `sweep.json` (version, chunk size, fingerprint, and maybe the platform)
and, for each chunk, an Orbax checkpoint folder `lanes-<first>-<end>` whose steps are outer
iterations. A step holds a flat dictionary of arrays named `<field>_<leaf number>`. A folder
`pilots` may hold what the pilot runs found, by the paths of its leaves; without it, or if it does
not fit, they run again.
With seeds by lane, each seed has such a checkpoint in a folder `seed-<number>`; and where lanes
differ in their scale, each scale has one whose name ends in `scale-<number>`.
"""

import contextlib
import dataclasses
import json
import operator
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.tree_util import keystr

from jax_smoo._algorithm.lane import first_lane
from jax_smoo._algorithm.parts import Setup
from jax_smoo._algorithm.state import Lane, Shared
from jax_smoo._base.counting import ceil_div
from jax_smoo._base.files import written_atomically
from jax_smoo._base.trees import raw, with_keys
from jax_smoo._base.types import FilePath, PyTree
from jax_smoo._sweeping import fingerprint
from jax_smoo._sweeping.job import Job, RunOptions
from jax_smoo._sweeping.stopping import StoppingState

try:
    import orbax.checkpoint as ocp
    from etils import epath
except ImportError as error:
    raise ImportError("checkpoint= needs Orbax: pip install orbax-checkpoint.") from error

FORMAT = "jax_smoo.checkpoint"
VERSION = 1
MANIFEST = "sweep.json"
# The stored name of the `StoppingState`.
_STOPPING = "ledger"
_SHARED_FIELDS = ("key", "cursors", "iteration")
# A checkpoint without these is whole: they then start as in a new lane.
_OPTIONAL_FIELDS = ("remainder", "reaction")


def _folder(checkpoint: FilePath) -> Path | epath.Path:
    """Returns a local folder, or a URL whose scheme Orbax knows."""
    text = os.fspath(checkpoint).removeprefix("file://")
    # `pathlib` turns "gs://bucket" into "gs:/bucket". One letter is a Windows drive.
    url = re.fullmatch(r"([A-Za-z][\w+.-]+)://?(.*)", text)
    if not url:
        return Path(text).expanduser().absolute()
    scheme, rest = url.groups()
    try:
        return epath.Path(f"{scheme}://{rest}")
    except KeyError:
        raise ValueError(
            f"checkpoint is {text!r}, but Orbax cannot write to {scheme}://; pass a local "
            f"folder, or a URL such as gs://bucket/run."
        ) from None


def _by_path(tree: PyTree) -> dict[str, jax.Array]:
    """Returns the leaves by their stored names, which join a leaf's number and its path."""
    named = {}
    for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(tree)):
        name = re.sub(r"\W+", "_", f"{number}{keystr(path)}")
        named[name] = leaf
    return named


def _without_drawn(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Returns the pilots' stored arrays without their counter, if they have one.

    Up to d219ccc the pilots' leaves included a counter, which shifts the later ones' numbers.
    """
    numbered = {tuple(name.split("_", 1)): array for name, array in arrays.items()}
    counter = next((int(i) for i, path in numbered if path == "0_drawn"), None)
    if counter is None:
        return arrays

    shifted = {}
    for (digits, path), array in numbered.items():
        number = int(digits)
        if number < counter:
            shifted[f"{number}_{path}"] = array
        elif number > counter:
            shifted[f"{number - 1}_{path}"] = array
    return shifted


def _stored_fingerprint(job: Job) -> dict[str, object]:
    """Returns the job's fingerprint as it would be read back from the manifest."""
    text = json.dumps(fingerprint.fingerprint(job))
    return json.loads(text)


class Checkpoint:
    """The folder of one job. It is made if it is new, and refused if it is another sweep's."""

    def __init__(self, job: Job, options: RunOptions, chunk_size: int) -> None:
        assert options.checkpoint is not None
        self.folder = _folder(options.checkpoint)
        self.every = options.checkpoint_every or max(1, ceil_div(job.iterations, 10))

        now = _stored_fingerprint(job)
        if jax.process_index() == 0 and not (self.folder / MANIFEST).exists():
            self._create({"format": FORMAT, "version": VERSION, "chunk_size": chunk_size, **now})
        if jax.process_count() > 1:
            multihost_utils.sync_global_devices("jax_smoo manifest")
            self._check_that_all_see_it()

        saved = self._manifest()
        with self._reading():
            changed = fingerprint.differences(saved, now)
            self.chunk_size: int = operator.index(saved["chunk_size"])
        self.earlier = as_it_was(job) if changed else None
        if self.earlier is not None:
            before = _stored_fingerprint(self.earlier)
            if not fingerprint.differences(saved, before):
                changed = []
        if options.chunk_size is not None and saved["chunk_size"] != chunk_size:
            changed.append(f"chunk_size (was {saved['chunk_size']})")
        if changed:
            raise ValueError(
                f"checkpoint {self.folder} belongs to a sweep with other settings or data; it "
                f"differs in {', '.join(changed)}. Restore them to resume, or pass a new folder."
            )

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        """Reports damage, which makes Orbax and TensorStore raise errors of many types."""
        try:
            yield
        except (MemoryError, PermissionError):
            raise
        except Exception as error:
            raise ValueError(
                f"checkpoint {self.folder} is damaged or cannot be read ({type(error).__name__}: "
                f"{error!s:.200}); restore it from a copy, or pass a new folder."
            ) from error

    def _check_that_all_see_it(self) -> None:
        exists_here = (self.folder / MANIFEST).exists()
        sees = multihost_utils.process_allgather(np.bool_(exists_here))
        if not sees.all():
            raise ValueError(
                f"checkpoint {self.folder} was made by process 0, but process "
                f"{np.argmin(sees)} does not see it. Pass all processes one folder on a shared "
                f"file system, or a URL such as gs://bucket/run."
            )

    def _is_empty_folder(self) -> bool:
        """Returns whether it is a folder that holds hidden files at most."""
        if not self.folder.is_dir():
            return False
        return all(entry.name.startswith(".") for entry in self.folder.iterdir())

    def _create(self, manifest: dict[str, object]) -> None:
        if self.folder.exists() and not self._is_empty_folder():
            raise ValueError(
                f"checkpoint {self.folder} exists and is not a sweep's checkpoint; pass a new or "
                f"empty folder."
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / MANIFEST
        content = json.dumps(manifest, indent=1).encode()
        if isinstance(path, Path):
            with written_atomically(path) as file:
                file.write(content)
        else:
            # An object store shows a file only once it is whole.
            path.write_bytes(content)

    def _manifest(self) -> dict[str, Any]:
        path = self.folder / MANIFEST
        try:
            manifest = json.loads(path.read_bytes())
        except ValueError:
            manifest = None
        is_ours = isinstance(manifest, dict) and manifest.get("format") == FORMAT
        if not (is_ours and isinstance(manifest.get("version"), int)):
            raise ValueError(f"{path} is damaged or not a sweep's checkpoint; pass a new folder.")
        if manifest["version"] > VERSION:
            raise ValueError(
                f"checkpoint {self.folder} has format version {manifest['version']}, newer than "
                f"this jax_smoo reads ({VERSION}); upgrade jax_smoo."
            )
        return manifest

    def _manager(self, numbers: range | None) -> ocp.CheckpointManager:
        """Returns the manager of these lanes' folder, or of the pilots' for None."""
        # Orbax writes under a temporary name and renames, and drops the old step only then.
        settings = ocp.CheckpointManagerOptions(
            preservation_policy=ocp.checkpoint_managers.LatestN(1),
            enable_async_checkpointing=False,
            cleanup_tmp_directories=True,
        )
        name = "pilots" if numbers is None else f"lanes-{numbers.start}-{numbers.stop}"
        return ocp.CheckpointManager(self.folder / name, options=settings)

    def save_pilots(self, found: PyTree) -> None:
        arrays = {name: np.asarray(raw(x)) for name, x in _by_path(found).items() if x.size}
        with self._manager(None) as manager:
            if manager.latest_step() is None:
                manager.save(0, args=ocp.args.StandardSave(arrays))

    def restore_pilots(self, shapes: PyTree) -> PyTree:
        """Returns what the pilot runs found, or None if nothing that fits `shapes` is saved."""
        with self._reading(), self._manager(None) as manager:
            if manager.latest_step() is None:
                return None
            arrays = manager.restore(0, args=ocp.args.StandardRestore())
        arrays = _without_drawn(arrays)
        wanted = _by_path(shapes)
        expected_names = {name for name, like in wanted.items() if like.size}
        if set(arrays) != expected_names:
            return None

        leaves = [
            arrays[name] if like.size else np.zeros(like.shape, like.dtype)
            for name, like in wanted.items()
        ]
        found = jax.tree.unflatten(jax.tree.structure(shapes), map(np.asarray, leaves))
        return jax.device_put(with_keys(found, shapes))

    def save(
        self,
        numbers: range,
        done: int,
        lanes: Lane,
        shared: Shared,
        records: list[np.ndarray],
        stops: StoppingState | None,
    ) -> None:
        """Saves the lanes with these numbers, as they are after `done` outer iterations."""
        fields = lanes._asdict()
        weighting = fields.pop("weighting")
        if weighting is not None:
            fields |= weighting._asdict()
        fields |= {name: getattr(shared, name) for name in _SHARED_FIELDS}
        fields["history"] = np.stack(records) if records else None
        fields[_STOPPING] = stops
        fields["renumbered"] = None if self.earlier is None else np.ones(1, bool)

        arrays = {}
        for name, tree in fields.items():
            for i, leaf in enumerate(jax.tree.leaves(tree)):
                if leaf.size:  # Orbax refuses empty arrays.
                    arrays[f"{name}_{i}"] = np.asarray(raw(leaf))
        with self._manager(numbers) as manager:
            manager.save(done, args=ocp.args.StandardSave(arrays))

    def restore(
        self, numbers: range, lanes: Lane, shared: Shared, stops: StoppingState | None
    ) -> tuple[int, Lane, Shared, list[np.ndarray], StoppingState | None] | None:
        """Returns what `save` was last given for these lanes, or None if it was never called.

        That is `(done, lanes, shared, records, stops)`, in the structure of the arguments.
        """
        with self._reading(), self._manager(numbers) as manager:
            done = manager.latest_step()
            if done is None:
                return None
            arrays = manager.restore(done, args=ocp.args.StandardRestore())
        if self.earlier is not None and "renumbered_0" not in arrays:
            arrays = renumbered(arrays, self.earlier, lanes)

        def restored(source: PyTree, names: Iterable[str]) -> PyTree:
            fields = {
                name: _read_field(arrays, name, getattr(source, name), len(numbers))
                for name in names
            }
            return source._replace(**fields)

        lanes = restored(lanes, set(lanes._fields) - {"weighting"})
        if lanes.weighting is not None:
            weighting = restored(lanes.weighting, lanes.weighting._fields)
            lanes = lanes._replace(weighting=weighting)
        records = list(arrays.get("history_0", []))
        shared = restored(shared, _SHARED_FIELDS)
        stops = _read_field(arrays, _STOPPING, stops, len(numbers))
        return done, lanes, shared, records, stops


def _read_field(arrays: dict[str, np.ndarray], name: str, like: PyTree, lanes: int) -> PyTree:
    """Returns the stored field `name`, in the structure and the dtypes of `like`.

    Empty leaves, and those of an optional field that is missing, repeat the first lane of `like`.
    """
    is_stored = name not in _OPTIONAL_FIELDS or f"{name}_0" in arrays
    leaves, structure = jax.tree.flatten(like)
    found = []
    for i, leaf in enumerate(leaves):
        if leaf.size and is_stored:
            found.append(np.asarray(arrays[f"{name}_{i}"], raw(leaf).dtype))
        else:
            found.append(np.repeat(np.asarray(leaf)[:1], lanes, axis=0))
    return with_keys(jax.tree.unflatten(structure, found), like)


def as_it_was(job: Job) -> Job | None:
    """Returns the job as 088e083 saw it, which trained an NNX module's state too.

    Returns None if that is the same job, or one that could not be run with as many groups.
    """
    model = job.problem.model
    if not model.carried or model.mutable:
        return None
    model = dataclasses.replace(model, carried=(), streams=())
    problem = dataclasses.replace(job.problem, model=model)
    shapes = job.problem.shapes()
    try:
        before = Setup.of(problem, job.solver, shapes).partition
        now = Setup.of(job.problem, job.solver, shapes).partition
    except TypeError:
        # Keys and counts could not be trained.
        return None
    is_alike = len(before.groups) == len(now.groups)
    return dataclasses.replace(job, problem=problem) if is_alike else None


def renumbered(arrays: dict[str, np.ndarray], old: Job, lanes: Lane) -> dict[str, np.ndarray]:
    """Returns the arrays that the job `old` saved, under the numbers of the leaves of `lanes`.

    Those numbers skip what the optimiser and the weighting kept for the model's state.
    """
    old_lane = jax.eval_shape(
        lambda params, row: first_lane(old.problem, old.solver, params, row),
        old.problem.shapes(),
        old.frequencies[0],
    )
    old_paths = _paths(old_lane)
    moved: dict[str, np.ndarray] = {}
    for name, paths in _paths(lanes).items():
        paths_then = old_paths[name]
        for i, path in enumerate(paths):
            saved_name = f"{name}_{paths_then.index(path)}"
            if saved_name in arrays:
                moved[f"{name}_{i}"] = arrays[saved_name]
    return arrays | moved


def _paths(lane: Lane) -> dict[str, list[str]]:
    """Returns the paths of the leaves of the optimiser's and the weighting's fields, by field."""
    fields: dict[str, PyTree] = {"optimizer_states": lane.optimizer_states}
    if lane.weighting is not None:
        fields |= lane.weighting._asdict()
    paths = {}
    for name, tree in fields.items():
        paths[name] = [keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]
    return paths
