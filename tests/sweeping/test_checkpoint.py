import json
import os
import shutil
import signal
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from jax_smoo._compiling import cache
from jax_smoo._sweeping import checkpoint
from jax_smoo._sweeping.checkpoint import Checkpoint
from tests.cases import KEY, X, assert_same_bits, python
from tests.sweeping.resumable import noisy, sweep

pytestmark = pytest.mark.slow


def contents(front):
    return front.params, front.values, front.ok, front.history


@pytest.fixture
def saves(monkeypatch):
    """The (first lane, iteration) of each save. Saving stops the run once `stop_after` are done."""
    save = Checkpoint.save

    class Saves(list):
        stop_after = None

    def spy(self, numbers, done, *state):
        save(self, numbers, done, *state)
        found.append((numbers.start, done))
        if len(found) == found.stop_after:
            raise KeyboardInterrupt

    found = Saves()
    monkeypatch.setattr(Checkpoint, "save", spy)
    return found


def test_an_interrupted_sweep_resumes_to_the_same_bits(tmp_path, saves):
    saves.stop_after, options = 4, {"checkpoint": tmp_path, "checkpoint_every": 2, "chunk_size": 5}
    with pytest.raises(KeyboardInterrupt):
        sweep(**options)
    assert_same_bits(contents(sweep(**options)), contents(sweep(chunk_size=5)))
    assert saves == [(0, 2), (0, 4), (0, 6), (5, 2), (5, 4), (5, 6)]


def test_a_kill_during_a_write_loses_only_the_last_stretch(tmp_path, saves):
    code = "import sys, tests.sweeping.resumable as r; r.killed_while_saving(sys.argv[1])"
    process = python("-c", code, tmp_path)
    errors = process.communicate(timeout=300)[1]
    assert process.returncode == -signal.SIGKILL, errors
    assert list(tmp_path.glob("lanes-*/4.*tmp*"))
    assert_same_bits(contents(sweep(checkpoint=tmp_path, checkpoint_every=2)), contents(sweep()))
    assert saves == [(0, 4), (0, 6)]


@pytest.mark.filterwarnings("ignore:adaptive_smoo's pilot runs")
def test_the_adaptive_solver_resumes_too(tmp_path, saves):
    def run(**options):
        problem, grid = smoo.problems.zdt2(), smoo.simplex_grid(2, 99)
        return smoo.sweep(problem, smoo.adaptive_smoo(), grid, key=KEY, iterations=30, **options)

    saves.stop_after = 1
    with jax.numpy_dtype_promotion("standard"):
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=tmp_path, checkpoint_every=20)
        assert_same_bits(contents(run(checkpoint=tmp_path, checkpoint_every=20)), contents(run()))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    sweep(checkpoint=(folder := tmp_path_factory.mktemp("finished")), checkpoint_every=6)
    return folder


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"x": np.nextafter(X, 9)}, "data"),
        ({"seed": 8}, "key"),
        ({"iterations": 7}, r"iterations \(was 6, is 7\)"),
        ({"chunk_size": 5}, "chunk_size"),
        ({"scale": [1, 2, 3]}, "scale"),
        ({"optimizer": optax.adam(0.05, b1=0.8)}, "optimizer"),
        ({"objective": lambda *a: 1.01 * noisy(*a)}, "objectives"),
        ({"projection": lambda p: jax.tree.map(lambda x: x.clip(-50, 50), p)}, "projection"),
    ],
)
def test_other_settings_or_data_are_refused(finished, change, name):
    with pytest.raises(ValueError, match=f"differs in {name}"):
        sweep(checkpoint=finished, **change)


def test_a_folder_of_other_things_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not a sweep's checkpoint"):
        sweep(checkpoint=tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["notes.txt"]


def test_a_newer_or_damaged_checkpoint(tmp_path, finished):
    manifest = (finished / "sweep.json").read_text()
    newer = json.dumps({**json.loads(manifest), "version": 2})
    misspelt = (manifest.replace(name, name.upper()) for name in ("version", "probes", "chunk"))
    damaged = [(text, "damaged") for text in (manifest[:40], *misspelt)]
    for text, message in ((newer, "upgrade jax_smoo"), *damaged):
        (tmp_path / "sweep.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            sweep(checkpoint=tmp_path)


def test_damaged_lanes_give_our_own_error(tmp_path, finished):
    folder = shutil.copytree(finished, tmp_path / "copy")
    for file in folder.glob("lanes-*/**/*.ocdbt"):
        file.write_bytes(file.read_bytes()[:20])
    with pytest.raises(ValueError, match="is damaged or cannot be read"):
        sweep(checkpoint=folder)


@pytest.mark.parametrize("url", ["nosuch://bucket/run", Path("nosuch://bucket/run")])
def test_a_url_never_becomes_a_local_folder(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = smoo.Problem([lambda x, _: x**2], 1.0)
    with pytest.raises(ValueError, match="cannot write to nosuch://"):
        smoo.sweep(problem, smoo.weighted_sum(0.1), [[1]], key=KEY, iterations=1, checkpoint=url)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("url", ["gs://bucket/run", Path("gs://bucket/run")])
def test_a_url_that_orbax_knows_is_kept(url):
    assert os.fspath(checkpoint._folder(url) / "lanes") == "gs://bucket/run/lanes"


@pytest.mark.parametrize("changed", [-1.0, 0.0, 1.1])
def test_the_same_values_with_other_gradients_are_refused(changed, tmp_path):
    def run(slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda t, *_: slope * t)
        problem = smoo.Problem([lambda p, _: (same(p[0]) + p[1] - 1) ** 2], [0.0, 0.0])
        settings = {"key": KEY, "iterations": 2, "check": False, "checkpoint": tmp_path}
        return smoo.sweep(problem, smoo.weighted_sum(0.1), [[1]], **settings).params

    assert_same_bits(run(1.0), run(1.0))
    with pytest.raises(ValueError, match="differs in gradients"):
        run(changed)


def test_pilots_are_saved_and_run_again_only_if_they_were_not(tmp_path, monkeypatch):
    ran, program = [], cache.compiled.program

    def spy(self, *args):
        ran.append(cache.traced(self.function, *args).name)
        return program(self, *args)

    monkeypatch.setattr(cache.compiled, "program", spy)
    fronts = []
    for remove in (False, True, False):
        fronts.append(sweep(scale="auto", checkpoint=tmp_path, check=False))
        ran.append("done")
        if remove:
            shutil.rmtree(tmp_path / "pilots")
    steps = [name for name in ran if name in ("first_shared", "done")]
    assert steps == ["first_shared", "done", "done", "first_shared", "done"]
    for front in fronts[1:]:
        assert_same_bits((front.scale, front.params), (fronts[0].scale, fronts[0].params))
