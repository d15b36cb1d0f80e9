import re
import socket

import jax
import pytest

import jax_smoo as smoo
from jax_smoo._compiling import placement
from jax_smoo._sweeping import chunk_runner
from tests.cases import assert_close, output_of, python
from tests.sweeping.resumable import sweep

pytestmark = pytest.mark.slow

LAUNCH = """
import sys, jax
address, number, folder = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
from tests.sweeping.resumable import one_of_two
one_of_two(folder)
"""


def assert_same_front(found, expected):
    assert_close(*((f.params, f.values, f.history) for f in (found, expected)), tolerance=1e-4)


@pytest.mark.parametrize(("count", "chunk_size"), [(3, None), (4, 2)])
def test_devices_change_nothing_and_never_communicate(count, chunk_size, monkeypatch):
    calls, call = {}, placement.Sharded.call

    def spy(self, part, common, pieces):
        calls[part] = self.mesh, common, pieces[0]
        return call(self, part, common, pieces)

    monkeypatch.setattr(placement.Sharded, "call", spy)
    assert_same_front(sweep(devices=jax.devices()[:count], chunk_size=chunk_size), sweep())

    mesh, common, lanes = calls[chunk_runner.advance_piece]
    shards = lanes.params["U"].addressable_shards
    assert len({(shard.device, shard.index[0].start) for shard in shards}) == count
    with jax.numpy_dtype_promotion("standard"):
        lowered = jax.jit(placement._sharded(chunk_runner.advance_piece, mesh)).lower(common, lanes)
        text = lowered.compile().as_text()
    assert "while(" in text
    assert not re.search("all-reduce|all-gather|all-to-all|collective-|reduce-scatter", text)


def test_two_processes_give_the_front_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [python("-c", LAUNCH, f"127.0.0.1:{port}", n, tmp_path) for n in range(2)]
    try:
        for number, process in enumerate(processes):
            assert "4 10" in output_of(process).splitlines()
            assert_same_front(smoo.Front.load(tmp_path / f"{number}.npz"), sweep())
    finally:
        for process in processes:
            process.kill()
            process.communicate()
