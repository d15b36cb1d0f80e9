import collections
import io
import json
import os
import stat
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from tests.cases import KEY, assert_same_bits, front_of, regression

Pair = collections.namedtuple("Pair", ["first", "second"])
ARRAY = np.arange(6.0).reshape(2, 3) / 7


def with_params(params):
    return smoo.Front(params, np.eye(2), [True, False], np.eye(2, dtype=int))


def test_a_swept_front_comes_back_whole(tmp_path):
    front = smoo.sweep(
        regression(names=["a", "ü", "<b>"]), smoo.block_smoo(0.05), smoo.simplex_grid(3, 4),
        key=KEY, iterations=3, history=2, scale=[1, 2, 4],
    )  # fmt: skip
    front.save(tmp_path / "front")
    loaded = smoo.Front.load(tmp_path / "front")
    for field in ("params", "values", "ok", "frequencies", "history", "scale", "names", "maximize"):
        assert_same_bits(getattr(loaded, field), getattr(front, field))
    with np.load(tmp_path / "front", allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive)


@pytest.mark.parametrize(
    "params",
    [
        ARRAY,
        {"a/b": [ARRAY.astype(jnp.bfloat16), (ARRAY.astype(np.float16), None)], "a": {}, "z": ()},
        {2: ARRAY.astype(np.int8), 10: ARRAY > 0.5, -1: np.zeros((2, 0), np.float32)},
    ],
)
def test_containers_and_dtypes_come_back_as_they_were(params, tmp_path):
    with_params(params).save(tmp_path / "f.npz")
    assert_same_bits(smoo.Front.load(tmp_path / "f.npz").params, params)


def test_random_keys_come_back(tmp_path):
    with_params(keys := jax.random.split(KEY)).save(tmp_path / "f.npz")
    assert (smoo.Front.load(tmp_path / "f.npz").params == keys).all()


def test_other_pytrees_need_a_template_that_fits(tmp_path):
    with_params(params := Pair(ARRAY, ARRAY[:, 0])).save(path := tmp_path / "f.npz")
    assert_same_bits(smoo.Front.load(path, like=Pair(np.zeros(3), 0)).params, params)
    for like, message in ((None, "like=params"), ([0, 0], "does not match"), (Pair(0, 0), "shape")):
        with pytest.raises(ValueError, match=message):
            smoo.Front.load(path, like=like)


def test_cut_off_damaged_foreign_and_newer_files(tmp_path):
    with_params(ARRAY).save(path := tmp_path / "f.npz")
    whole = path.read_bytes()
    flipped = whole.replace(ARRAY.tobytes(), (-ARRAY).tobytes())
    for content in (whole[:30], whole[: len(whole) // 2], whole[:-1], flipped, b"", b"a,b\n1,2"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"cut off or damaged|not a saved front"):
            smoo.Front.load(path)
    np.savez(path, values=ARRAY)
    with pytest.raises(ValueError, match="an archive, but not a saved front"):
        smoo.Front.load(path)
    header = json.dumps({"format": "jax_smoo.front", "version": 99}).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match=r"version 99.*upgrade jax_smoo"):
        smoo.Front.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    front_of([[1, 2]]).save(path := tmp_path / "f.npz")

    def fail(file, **_):
        file.write(b"PK")
        raise OSError("the disk is full")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk is full"):
        front_of([[3, 4]]).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert smoo.Front.load(path).values.tolist() == [[1, 2]]


def test_any_damaged_byte_gives_the_same_front_or_our_own_error(tmp_path):
    with_params(ARRAY).save(path := tmp_path / "f.npz")
    whole, random, errors = path.read_bytes(), np.random.default_rng(0), set()
    # Every byte of the directory at the end, which no checksum covers, and some before it.
    directory = whole.index(b"PK\x01\x02")
    for place in [*random.integers(directory, size=300), *range(directory, len(whole))]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << random.integers(8)
        path.write_bytes(damaged)
        try:
            front = smoo.Front.load(path)
        except ValueError as error:
            errors.add(str(error))
        else:
            assert_same_bits((front.params, front.values), (ARRAY, np.eye(2)))
    assert errors
    assert all(text.startswith(str(path)) and "damaged" in text for text in errors)


def test_saving_again_keeps_permissions_and_follows_a_link(tmp_path):
    (tmp_path / "store").mkdir()
    link, target = tmp_path / "latest", tmp_path / "store" / ("f" * 250)
    link.symlink_to(target)
    front_of([[1, 2]]).save(link)
    target.chmod(0o640)
    front_of([[3, 4]]).save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(target.stat().st_mode) == 0o640
    assert smoo.Front.load(target).values.tolist() == [[3, 4]]
    assert list(target.parent.iterdir()) == [target]


def test_a_pipe_is_written_to_and_a_folder_refused(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor() as pool:
        content = pool.submit(pipe.read_bytes)
        front_of([[1, 2]]).save(pipe)
    assert pipe.is_fifo()
    assert np.load(io.BytesIO(content.result()))["values"].tolist() == [[1, 2]]
    with pytest.raises(IsADirectoryError, match="name a file in it"):
        front_of([[1, 2]]).save(tmp_path)
