"""The paper's two data sets: a synthetic one, and the Beijing Multi-Site Air Quality data."""

import dataclasses
import fnmatch
import io
import os
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np
import pandas as pd

from jax_smoo._base import checks

URL = "https://archive.ics.uci.edu/static/public/501/beijing+multi+site+air+quality+data.zip"
SHA256 = "b04da438b2f331ac0ffd45aebdfec0d20d2367feb5f6948c4b1f7ce1191e33c4"
TIMEOUT_SECONDS = 10
STATION_FILE = "PRSA_Data_*.csv"
INNER_ARCHIVE = "PRSA2017_Data_*.zip"
STATIONS = 12
TIME = ["year", "month", "day", "hour"]
NUMERIC = ["TEMP", "PRES", "DEWP", "RAIN", "WSPM", "month", "hour"]
CATEGORICAL = ["wd", "station"]
TARGETS = ["PM2.5", "PM10", "SO2", "NO2", "CO", "O3"]
TRAIN_SHARE = 0.7


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Features `x` and targets `y` as float32 NumPy arrays, with the names of their columns."""

    x_train: np.ndarray
    y_train: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray
    feature_names: tuple[str, ...]
    target_names: tuple[str, ...]

    def __repr__(self) -> str:
        return (
            f"Dataset({len(self.x_train):,} training and {len(self.x_test):,} test rows, "
            f"{len(self.feature_names)} features, targets {self.target_names})"
        )


def split_rows(
    x: np.ndarray, y: np.ndarray, train: int, features: list[str], targets: list[str]
) -> Dataset:
    """Returns a data set in float32 whose first `train` rows are for training."""
    x = np.ascontiguousarray(x, np.float32)
    y = np.ascontiguousarray(y, np.float32)
    return Dataset(
        x_train=x[:train],
        y_train=y[:train],
        x_test=x[train:],
        y_test=y[train:],
        feature_names=tuple(features),
        target_names=tuple(targets),
    )


def synthetic(
    *,
    train_rows: int = 2**14,
    test_rows: int = 2**10,
    features: int = 400,
    targets: int = 5,
    rank: int = 3,
    noise: float = 0.05,
    seed: int = 0,
) -> Dataset:
    """y = x U V + noise, with x, U and V standard normal. The defaults are the paper's.

    Nothing is standardised, so a target's variance is about `features * rank`. The targets
    conflict when they are fitted at a lower rank than `rank`.

    Returns:
      `x_train`, `y_train`, `x_test`, `y_test`, `feature_names` and `target_names`.

    >>> smoo.datasets.synthetic(features=8, targets=2).y_test.shape
    (1024, 2)
    """
    sizes = {"train_rows": train_rows, "features": features, "targets": targets, "rank": rank}
    for name, size in sizes.items():
        checks.whole_number(name, size)
    rows = train_rows + checks.whole_number("test_rows", test_rows, minimum=0)
    if not 0 <= noise < np.inf:
        raise ValueError(f"noise is a standard deviation, so finite and not negative; got {noise}.")
    seed = checks.whole_number("seed", seed, minimum=0)

    random = np.random.default_rng(seed)
    u = random.normal(size=(features, rank))
    v = random.normal(size=(rank, targets))
    x = random.normal(size=(rows, features))
    y = x @ (u @ v) + noise * random.normal(size=(rows, targets))

    feature_names = [f"x{j}" for j in range(features)]
    target_names = [f"y{k}" for k in range(targets)]
    return split_rows(x, y, train_rows, feature_names, target_names)


def beijing(path: str | os.PathLike[str] | None = None) -> Dataset:
    """Six pollutants and the weather, hourly, at twelve stations in Beijing from 2013 to 2017.

    Incomplete rows are dropped and the rest sorted by time, then station. The 35 features are
    TEMP, PRES, DEWP, RAIN, WSPM, month, hour, and wind direction and station one-hot. The first
    70% of the rows train, and their mean and population standard deviation standardise all columns.

    The data are UCI data set 501 (DOI 10.24432/C5RK5G, CC BY 4.0), by Song Xi Chen. See Zhang,
    Guo, Dong, He, Xu and Chen, *Cautionary tales on air-quality improvement in Beijing*,
    Proc. R. Soc. A 473 (2017).

    Args:
      path: a folder of the station files, or the UCI archive. By default the archive (8 MB) is
        downloaded once into the user's cache folder, and its hash is checked.

    Returns:
      `x_train`, `y_train`, `x_test`, `y_test`, `feature_names` and `target_names`.
    """
    source = _download() if path is None else Path(path).expanduser()
    if not source.exists():
        raise FileNotFoundError(
            f"path {source} does not exist; pass the UCI archive or a folder of {STATION_FILE} "
            f"files."
        )
    table = pd.concat(_read(name, content) for name, content in _station_files(source).items())
    table = table.dropna().sort_values([*TIME, "station"])
    features = pd.get_dummies(table[NUMERIC + CATEGORICAL], columns=CATEGORICAL, dtype=float)
    train = int(TRAIN_SHARE * len(table))
    if train < 2:
        raise ValueError(f"the station files in {source} hold only {len(table)} complete rows.")
    x = _standardised(features.to_numpy(float), train)
    y = _standardised(table[TARGETS].to_numpy(float), train)
    return split_rows(x, y, train, list(features.columns), TARGETS)


def _standardised(columns: np.ndarray, train: int) -> np.ndarray:
    mean = columns[:train].mean(axis=0)
    deviation = columns[:train].std(axis=0)
    return (columns - mean) / np.where(deviation > 0, deviation, 1)


def _download() -> Path:
    import pooch

    way_out = (
        f"Fetch {URL} yourself and pass its path: smoo.datasets.beijing(path), or "
        f"jax-smoo demo --beijing PATH."
    )
    try:
        path = pooch.retrieve(
            URL,
            known_hash=f"sha256:{SHA256}",
            fname="beijing-air-quality.zip",
            path=pooch.os_cache("jax_smoo"),
            downloader=pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS),
        )
    except OSError as error:
        reason = type(error).__name__
        raise ConnectionError(
            f"could not download the Beijing data ({reason}). {way_out}"
        ) from error
    except ValueError as error:
        raise ValueError(
            f"the downloaded Beijing archive does not have the expected SHA-256 hash, and was "
            f"discarded. {way_out}"
        ) from error
    return Path(path)


def _station_files(source: Path) -> dict[str, bytes]:
    """Returns the contents of all the station files in a folder or an archive, by name."""
    try:
        files = _from_folder(source) if source.is_dir() else _from_archive(source)
    except (zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"path {source} is not a whole zip archive; pass the UCI archive or a folder of "
            f"{STATION_FILE} files."
        ) from error
    if len(files) != STATIONS:
        raise ValueError(
            f"path {source} holds {len(files)} files named {STATION_FILE}, and the data set has "
            f"{STATIONS}; pass the UCI archive or a folder with all of them."
        )
    return files


def _from_folder(folder: Path) -> dict[str, bytes]:
    """Looks in the folder, then in those just below it, and last in an archive that it holds."""
    paths = sorted(folder.glob(STATION_FILE)) or sorted(folder.glob(f"*/{STATION_FILE}"))
    if paths:
        return {path.name: path.read_bytes() for path in paths}
    archives = sorted(folder.glob(INNER_ARCHIVE))
    return _from_archive(archives[0]) if archives else {}


def _from_archive(source: Path | IO[bytes], look_inside: bool = True) -> dict[str, bytes]:
    files = {}
    with zipfile.ZipFile(source) as archive:
        for member in archive.namelist():
            name = PurePosixPath(member).name
            if fnmatch.fnmatchcase(name, STATION_FILE):
                files[name] = archive.read(member)
            elif look_inside and fnmatch.fnmatchcase(name, INNER_ARCHIVE):
                inner_archive = io.BytesIO(archive.read(member))
                files |= _from_archive(inner_archive, look_inside=False)
    return files


def _read(name: str, content: bytes) -> pd.DataFrame:
    kinds = dict.fromkeys(TIME + NUMERIC + TARGETS, "float64") | dict.fromkeys(CATEGORICAL, "str")
    try:
        return pd.read_csv(io.BytesIO(content), usecols=list(kinds), dtype=kinds)
    except ValueError as error:
        raise ValueError(f"{name} is not a station file as UCI publishes it: {error}") from error
