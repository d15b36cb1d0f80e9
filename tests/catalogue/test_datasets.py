import functools
import hashlib
import http.server
import io
import socket
import threading
import zipfile

import numpy as np
import pooch
import pytest

import jax_smoo as smoo
from jax_smoo._catalogue import datasets as module

HEADER = "No,year,month,day,hour,PM2.5,PM10,SO2,NO2,CO,O3,TEMP,PRES,DEWP,RAIN,wd,WSPM,station\n"


def test_the_synthetic_set_is_the_papers():
    data = smoo.datasets.synthetic()
    shapes = [a.shape for a in (data.x_train, data.y_train, data.x_test, data.y_test)]
    assert shapes == [(2**14, 400), (2**14, 5), (2**10, 400), (2**10, 5)]
    weights = np.linalg.lstsq(data.x_train, data.y_train)[0]
    assert np.linalg.matrix_rank(weights, tol=0.1) == 3
    assert np.std(data.x_test @ weights - data.y_test) == pytest.approx(0.05, rel=0.05)


@pytest.mark.slow
def test_beijing_has_the_papers_sizes(beijing):
    assert (beijing.x_train.shape, beijing.y_test.shape) == ((267_517, 35), (114_651, 6))
    assert beijing.target_names == ("PM2.5", "PM10", "SO2", "NO2", "CO", "O3")
    assert len(beijing.feature_names) == 35
    both = np.hstack([beijing.x_train, beijing.y_train]).astype(float)
    np.testing.assert_allclose([both.mean(axis=0), both.std(axis=0) - 1], 0, atol=1e-6)


@pytest.mark.parametrize(
    ("rank", "expected"),
    [(1, (0.78062, 0.71390)), (2, (0.73578, 0.66823)), (3, (0.71242, 0.67412))],
)
def test_beijing_meets_the_check_values(beijing, rank, expected):
    x, y = beijing.x_train.astype(float), beijing.y_train.astype(float)
    weights = np.linalg.lstsq(x, y, rcond=1e-6)[0]
    top = np.linalg.svd(x @ weights, full_matrices=False)[2][:rank]
    found = [
        np.mean((a @ weights @ top.T @ top - b) ** 2)
        for a, b in ((x, y), (beijing.x_test, beijing.y_test))
    ]
    assert found == pytest.approx(expected, abs=6e-6)


def station_files():
    """Ten hours at twelve stations. PM2.5 counts the rows in order of time, then station."""
    files = {}
    for s in range(12):
        rows = [
            f"{h},2013,3,1,{h},{12 * h + s},1,1,1,1,1,{h},1,1,0,{'NE'[h % 2]},1,S{s:02}\n"
            for h in range(10)
        ]
        files[f"PRSA_Data_S{s:02}.csv"] = HEADER + "".join(rows) + rows[0].replace(",1,S", ",NA,S")
    return files


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


INNER = zipped({f"PRSA_Data_20130301-20170228/{n}": text for n, text in station_files().items()})
ARCHIVE = zipped({"PRSA2017_Data_20130301-20170228.zip": INNER, "data.csv": "other,things"})


def assert_is_the_small_set(data):
    counts = np.arange(120)
    expected = (counts - counts[:84].mean()) / counts[:84].std()
    assert data.x_train.shape == (84, 7 + 2 + 12)
    np.testing.assert_allclose(np.r_[data.y_train[:, 0], data.y_test[:, 0]], expected, atol=1e-6)


def test_a_folder_and_an_archive(tmp_path):
    (tmp_path / "uci.zip").write_bytes(ARCHIVE)
    assert_is_the_small_set(smoo.datasets.beijing(tmp_path / "uci.zip"))
    for name, text in station_files().items():
        (tmp_path / name).write_text(text)
    assert_is_the_small_set(smoo.datasets.beijing(str(tmp_path)))


def test_bad_paths(tmp_path):
    (tmp_path / "cut.zip").write_bytes(ARCHIVE[:2000])
    (tmp_path / "few.zip").write_bytes(zipped(dict(list(station_files().items())[:3])))
    (tmp_path / "odd.zip").write_bytes(zipped(dict.fromkeys(station_files(), "a,b\n1,2")))
    for name, message in (
        ("none", "does not exist"),
        ("cut.zip", "not a whole zip archive"),
        ("few.zip", "holds 3 files"),
        ("odd.zip", "not a station file"),
    ):
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            smoo.datasets.beijing(tmp_path / name)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return tmp_path / "cache"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The file that a server on loopback hands out in place of the UCI archive."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(module, "URL", f"http://127.0.0.1:{server.server_port}/uci.zip")
        monkeypatch.setattr(module, "SHA256", hashlib.sha256(ARCHIVE).hexdigest())
        yield tmp_path / "uci.zip"
        server.shutdown()


def test_the_download_is_made_once(cache, served):
    served.write_bytes(ARCHIVE)
    assert_is_the_small_set(smoo.datasets.beijing())
    served.unlink()
    assert_is_the_small_set(smoo.datasets.beijing())


def test_a_download_with_another_hash_is_discarded(cache, served):
    served.write_bytes(INNER)
    with pytest.raises(ValueError, match="expected SHA-256"):
        smoo.datasets.beijing()
    assert not list(cache.iterdir())


def test_offline_it_says_what_to_fetch(cache, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setattr(module, "URL", url := f"http://127.0.0.1:{deaf.getsockname()[1]}/a.zip")
        with pytest.raises(ConnectionError, match=f"Fetch {url} yourself and pass its path"):
            smoo.datasets.beijing()
