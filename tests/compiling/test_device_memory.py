"""An accelerator's memory, as a stand-in reports it."""

import json
import types

import jax
import numpy as np
import pytest

import jax_smoo as smoo
from jax_smoo._compiling import devices, placement
from jax_smoo._compiling.memory import Resources
from jax_smoo._sweeping import chunk_runner
from tests.cases import KEY, assert_close, regression

GRID = smoo.simplex_grid(3, 6)


@pytest.fixture
def memory(monkeypatch):
    stats = {"bytes_limit": 2**36, "bytes_in_use": 0}
    device = types.SimpleNamespace(memory_stats=lambda: dict(stats))
    monkeypatch.setattr(devices, "default_device", lambda: device)
    return stats


@pytest.fixture
def widths(monkeypatch):
    """The lanes in each call of a program, by its name."""
    found, call = {}, placement.Placement.call

    def spy(self, program, common, pieces):
        found.setdefault(program.__name__, set()).add(self.chunk)
        return call(self, program, common, pieces)

    monkeypatch.setattr(placement.Placement, "call", spy)
    return found


def swept(**options):
    settings = {"key": KEY, "iterations": 3, "check": False, **options}
    return smoo.sweep(regression(), smoo.weighted_sum(0.05), GRID, **settings)


def test_the_budget_is_about_half_of_what_is_free(memory):
    budgets = set()
    for used in range(50 * 2**30, 51 * 2**30, 2**24):
        memory["bytes_in_use"], free = used, 2**36 - used
        assert 0.4 * free <= Resources().budget <= 0.5 * free
        assert Resources().limit == free
        budgets.add(Resources().budget)
    assert len(budgets) <= 2
    assert Resources(memory_budget=123).budget == 123


def test_processes_go_by_the_same_number(memory, monkeypatch):
    memory["bytes_in_use"] = 2**35
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    assert Resources().budget == 2**35


@pytest.mark.slow
def test_lanes_that_do_not_fit_run_in_chunks_and_stay_on_the_host(memory, widths, tmp_path):
    expected = swept()
    assert isinstance(expected.params["U"], jax.Array)
    widths.clear()
    memory["bytes_in_use"] = memory["bytes_limit"] - 2000
    front = swept()
    front.save(tmp_path / "front.npz")
    tested = front.evaluate(regression())
    for kept in (front, tested, smoo.Front.load(tmp_path / "front.npz"), front[::-1]):
        assert isinstance(kept.params["U"], np.ndarray)
    assert max(widths["advance_piece"] | widths["_measured"]) < len(GRID)
    assert isinstance(front[3].params["U"], jax.Array)
    assert_close((front.params, tested.values), (expected.params, expected.values))


def test_running_out_of_memory_names_an_argument_that_helps(monkeypatch):
    call = placement.Placement.call

    def limited(self, program, common, pieces):
        if program is chunk_runner.advance_piece and self.chunk > 14:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes")
        return call(self, program, common, pieces)

    monkeypatch.setattr(placement.Placement, "call", limited)
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"(?s)chunk_size=14.*9 bytes"):
        swept()
    assert swept(chunk_size=14).ok.all()


def test_other_errors_pass_unchanged():
    error = jax.errors.JaxRuntimeError("INTERNAL: something else")
    with pytest.raises(type(error)) as caught, devices.if_out_of_memory("advice"):
        raise error
    assert caught.value is error


@pytest.mark.slow
def test_a_checkpoint_from_another_kind_of_device_may_differ_by_its_rounding(tmp_path):
    expected, manifest = swept(checkpoint=tmp_path), tmp_path / "sweep.json"
    saved = json.loads(manifest.read_text())
    assert saved["platform"] == "cpu"

    def resumed(platform, error):
        values = [x * (1 + error) for x in saved["probes"]["objectives"]]
        probes = saved["probes"] | {"objectives": values}
        manifest.write_text(json.dumps(saved | {"platform": platform, "probes": probes}))
        return swept(checkpoint=tmp_path)

    assert_close(resumed("tpu", 2e-4).params, expected.params)
    for platform, error in (("cpu", 2e-4), ("tpu", 1e-2)):
        with pytest.raises(ValueError, match="differs in objectives"):
            resumed(platform, error)
