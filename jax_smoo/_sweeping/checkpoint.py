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

FORMAT, VERSION = "jax_smoo.checkpoint", 1
MANIFEST = "sweep.json"
# The stored name of the `StoppingState`.
_STOPPING = "ledger"
_SHARED_FIELDS = ("key", "cursors", "iteration")
# A checkpoint without these is whole: they then start as in a new lane.
_OPTIONAL_FIELDS = ("remainder", "reaction")


def _folder(checkpoint: FilePath) -> Path | epath.Path:
    """A local folder, or a URL whose scheme Orbax knows."""
    text = os.fspath(checkpoint).removeprefix("file://")
    # `pathlib` turns "gs://bucket" into "gs:/bucket". One letter is a Windows drive.
    if not (found := re.fullmatch(r"([A-Za-z][\w+.-]+)://?(.*)", text)):
        return Path(text).expanduser().absolute()
    try:
        return epath.Path(f"{found[1]}://{found[2]}")
    except KeyError:
        raise ValueError(
            f"checkpoint is {text!r}, but Orbax cannot write to {found[1]}://; pass a local "
            f"folder, or a URL such as gs://bucket/run."
        ) from None


def _by_path(tree: PyTree) -> dict[str, jax.Array]:
    found = enumerate(jax.tree.leaves_with_path(tree))
    return {re.sub(r"\W+", "_", f"{i}{jax.tree_util.keystr(path)}"): x for i, (path, x) in found}


def _without_drawn(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Up to d219ccc the pilots' leaves included a counter, which shifts the later ones' numbers."""
    numbered = {tuple(name.split("_", 1)): array for name, array in arrays.items()}
    counter = next((int(i) for i, path in numbered if path == "0_drawn"), None)
    if counter is None:
        return arrays
    return {
        f"{int(i) - (int(i) > counter)}_{path}": array
        for (i, path), array in numbered.items()
        if int(i) != counter
    }


class Checkpoint:
    def __init__(self, job: Job, options: RunOptions, chunk_size: int) -> None:
        assert options.checkpoint is not None
        self.folder = _folder(options.checkpoint)
        self.every = options.checkpoint_every or max(1, -(-job.iterations // 10))
        now = json.loads(json.dumps(fingerprint.fingerprint(job)))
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
            before = json.loads(json.dumps(fingerprint.fingerprint(self.earlier)))
            changed = changed if fingerprint.differences(saved, before) else []
        if options.chunk_size is not None and saved["chunk_size"] != chunk_size:
            changed.append(f"chunk_size (was {saved['chunk_size']})")
        if changed:
            raise ValueError(
                f"checkpoint {self.folder} belongs to a sweep with other settings or data; it "
                f"differs in {', '.join(changed)}. Restore them to resume, or pass a new folder."
            )

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        """Damage makes Orbax and TensorStore raise errors of many types."""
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
        sees = multihost_utils.process_allgather(np.bool_((self.folder / MANIFEST).exists()))
        if not sees.all():
            raise ValueError(
                f"checkpoint {self.folder} was made by process 0, but process "
                f"{np.argmin(sees)} does not see it. Pass all processes one folder on a shared "
                f"file system, or a URL such as gs://bucket/run."
            )

    def _create(self, manifest: dict[str, object]) -> None:
        if self.folder.exists() and not (
            self.folder.is_dir() and all(f.name.startswith(".") for f in self.folder.iterdir())
        ):
            raise ValueError(
                f"checkpoint {self.folder} exists and is not a sweep's checkpoint; pass a new or "
                f"empty folder."
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        path, content = self.folder / MANIFEST, json.dumps(manifest, indent=1).encode()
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
        with self._reading(), self._manager(None) as manager:
            if manager.latest_step() is None:
                return None
            arrays = manager.restore(0, args=ocp.args.StandardRestore())
        arrays = _without_drawn(arrays)
        wanted = _by_path(shapes)
        if set(arrays) != {name for name, like in wanted.items() if like.size}:
            return None
        leaves = [arrays[n] if x.size else np.zeros(x.shape, x.dtype) for n, x in wanted.items()]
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
        fields = lanes._asdict()
        if (weighting := fields.pop("weighting")) is not None:
            fields |= weighting._asdict()
        fields |= {name: getattr(shared, name) for name in _SHARED_FIELDS}
        fields["history"] = np.stack(records) if records else None
        fields[_STOPPING] = stops
        fields["renumbered"] = None if self.earlier is None else np.ones(1, bool)
        arrays = {
            f"{name}_{i}": np.asarray(raw(leaf))
            for name, tree in fields.items()
            for i, leaf in enumerate(jax.tree.leaves(tree))
            if leaf.size  # Orbax refuses empty arrays.
        }
        with self._manager(numbers) as manager:
            manager.save(done, args=ocp.args.StandardSave(arrays))

    def restore(
        self, numbers: range, lanes: Lane, shared: Shared, stops: StoppingState | None
    ) -> tuple[int, Lane, Shared, list[np.ndarray], StoppingState | None] | None:
        """The latest save of these lanes, in the structure of the other arguments."""
        with self._reading(), self._manager(numbers) as manager:
            if (done := manager.latest_step()) is None:
                return None
            arrays = manager.restore(done, args=ocp.args.StandardRestore())
        if self.earlier is not None and "renumbered_0" not in arrays:
            arrays = renumbered(arrays, self.earlier, lanes)

        def field(like: PyTree, name: str) -> PyTree:
            leaves, structure = jax.tree.flatten(like)
            found = [
                np.asarray(arrays[f"{name}_{i}"], raw(leaf).dtype)
                if leaf.size and (name not in _OPTIONAL_FIELDS or f"{name}_0" in arrays)
                else np.repeat(np.asarray(leaf)[:1], len(numbers), axis=0)
                for i, leaf in enumerate(leaves)
            ]  # fmt: skip
            return with_keys(jax.tree.unflatten(structure, found), like)

        def restored(source: PyTree, names: Iterable[str]) -> PyTree:
            return source._replace(**{name: field(getattr(source, name), name) for name in names})

        lanes = restored(lanes, set(lanes._fields) - {"weighting"})
        if lanes.weighting is not None:
            lanes = lanes._replace(weighting=restored(lanes.weighting, lanes.weighting._fields))
        records = list(arrays.get("history_0", []))
        return done, lanes, restored(shared, _SHARED_FIELDS), records, field(stops, _STOPPING)


def as_it_was(job: Job) -> Job | None:
    """The job as 088e083 saw it, which trained an NNX module's state too; None if the same."""
    model = job.problem.model
    if not model.carried or model.mutable:
        return None
    model = dataclasses.replace(model, carried=(), streams=())
    problem, shapes = dataclasses.replace(job.problem, model=model), job.problem.shapes()
    try:
        before, now = (Setup.of(x, job.solver, shapes).partition for x in (problem, job.problem))
    except TypeError:
        # Keys and counts could not be trained.
        return None
    is_alike = len(before.groups) == len(now.groups)
    return dataclasses.replace(job, problem=problem) if is_alike else None


def renumbered(arrays: dict[str, np.ndarray], old: Job, lanes: Lane) -> dict[str, np.ndarray]:
    """Without what the optimiser and the weighting kept for the model's state."""
    earlier = jax.eval_shape(
        lambda params, row: first_lane(old.problem, old.solver, params, row),
        old.problem.shapes(), old.frequencies[0],
    )  # fmt: skip
    moved: dict[str, np.ndarray] = {}
    for name, paths in _paths(lanes).items():
        was = _paths(earlier)[name]
        numbers = {f"{name}_{i}": f"{name}_{was.index(path)}" for i, path in enumerate(paths)}
        moved |= {new: arrays[saved] for new, saved in numbers.items() if saved in arrays}
    return arrays | moved


def _paths(lane: Lane) -> dict[str, list[str]]:
    fields: dict[str, PyTree] = {"optimizer_states": lane.optimizer_states}
    fields |= {} if lane.weighting is None else lane.weighting._asdict()
    return {n: [keystr(p) for p, _ in jax.tree.leaves_with_path(x)] for n, x in fields.items()}
