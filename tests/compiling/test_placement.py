"""Cores, meshes and kinds of key change no result."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jax_smoo as smoo
from jax_smoo._compiling import cache, placement
from jax_smoo._sweeping import chunk_runner
from tests.cases import KEY, START, X, Y, assert_close, left, regression, right

GRID = smoo.simplex_grid(3, 4)


def swept(problem, grid=GRID, key=KEY, **options):
    settings = {"key": key, "iterations": 3, "check": False, **options}
    return smoo.sweep(problem, smoo.function_alternate(0.05), grid, **settings)


@pytest.fixture
def steps(monkeypatch):
    """What each call of the loop was given."""
    calls, call = [], placement.Placement._call

    def spy(self, program, common, pieces):
        if program.__name__ == chunk_runner.advance_piece.__name__:
            calls.append((self, common, pieces))
        return call(self, program, common, pieces)

    monkeypatch.setattr(placement.Placement, "_call", spy)
    return calls


@pytest.mark.parametrize("cores", [1, 2, 7, 16, 28, 29, 64, 192])
def test_any_number_of_cores_is_used(cores, monkeypatch):
    monkeypatch.setattr(placement, "_cores", lambda: cores)
    for least in (1, 8):
        found = placement.Placement(231, least, flops=40_000)
        assert 0.6 * min(cores, 231 // least) <= found.pieces <= cores
        assert 0 <= found.pieces * found.width - 231 < found.width
        assert dict(found.options)["xla_cpu_multi_thread_eigen"] is False or cores == 1
    assert not placement.Placement(2, 1, flops=1e9).options or cores < 4


@pytest.mark.slow
def test_many_cores_change_nothing_under_any_setting(monkeypatch, steps):
    random, grid = np.random.default_rng(0), smoo.simplex_grid(3, 8)
    x, y = random.normal(size=(64, 12)), random.normal(size=(64, 3))
    problem = smoo.problems.reduced_rank(x, y, 1, 16)
    expected, threads = swept(problem, grid, chunk_size=1).values, []
    monkeypatch.setattr(placement, "_cores", lambda: 32)
    pool = placement._threads
    monkeypatch.setattr(placement, "_threads", lambda n: threads.append(n) or pool(n))
    with jax.default_matmul_precision("highest"), jax.enable_x64():
        assert_close(swept(problem, grid).values, expected)
    used, _, _ = steps[-1]
    assert (used.pieces, used.width, threads[-1]) == (5, 9, 5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("is_set", [False, True])
def test_a_mesh_and_sharded_data_change_nothing(kind, is_set):
    mesh = jax.make_mesh((2,), ("rows",), (kind,), devices=jax.devices()[2:])
    solver, settings = smoo.function_alternate(0.05), {"key": KEY, "iterations": 3}
    expected = swept(regression()).values
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        data = jax.device_put((X, Y), NamedSharding(mesh, PartitionSpec("rows")))
        problem = regression(data=data, init=jax.tree.map(jnp.asarray, START))
        for devices in (None, jax.devices()):
            front = swept(problem, key=jax.random.key(7), devices=devices, check=True)
            assert_close(front.values, expected)
            assert_close(front.evaluate(data).values, expected)
            assert_close(problem.evaluate(front[3].params), expected[3])
        assert_close(smoo.solve(problem, solver, GRID[3], **settings).values, expected[3])


def test_the_front_stays_sharded():
    front = swept(regression(), devices=jax.devices())
    for leaf, share in ((front.params["U"], 4), (front.params["V"], 2)):
        assert leaf.sharding.device_set == set(jax.devices())
        assert leaf.addressable_shards[0].data.size == leaf.size // share
    assert_close(front.params, swept(regression()).params)


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_a_lane_does_not_depend_on_its_chunk_with_rbg_keys(impl):
    problem, key = smoo.Problem([left, right], jax.random.normal), jax.random.key(0, impl=impl)
    whole, chunked = (
        swept(problem, [(1, 1)] * 4, key, iterations=0, chunk_size=n).params for n in (4, 2)
    )
    assert whole.tolist() == chunked.tolist()
    assert len(set(whole.tolist())) == 4


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 8),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
    ],
)
def test_a_containers_quota_limits_the_cores(files, cores, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(placement, "CGROUP", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    assert placement.Placement(800).pieces == cores


@pytest.mark.slow
def test_pilots_run_side_by_side_and_on_all_devices(monkeypatch):
    texts, start = [], cache.compiled.start_compiling

    def spy(self, *args):
        if (trace := cache.traced(self.function, *args)).name == "first_shared":
            texts.append(str(trace.jaxpr))
        return start(self, *args)

    monkeypatch.setattr(cache.compiled, "start_compiling", spy)
    alone, together, sharded = (
        swept(regression(), scale="auto", **options)
        for options in ({"chunk_size": 1}, {}, {"devices": jax.devices()})
    )
    for front in (together, sharded):
        assert_close((front.scale, front.values), (alone.scale, alone.values), 1e-4)
    three_lanes = [bool(re.search(r"f32\[(3,8|8,3)\] = dot_general", text)) for text in texts]
    assert three_lanes == [False, True, False]
    assert ["shard_map" in text for text in texts] == [False, False, True]


@pytest.mark.parametrize("method", [smoo.block_smoo, smoo.weighted_sum, smoo.multi_gradient])
def test_the_built_in_problem_asks_for_full_precision(method):
    problem = smoo.problems.reduced_rank(X, Y, 2, 8)
    solve = jax.jit(lambda key: smoo.solve(problem, method(0.1), (1, 1, 1), key=key, iterations=1))
    text = solve.trace(KEY).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
