"""Whatever flag the table command advises, it then accepts."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from jax_smoo._cli.tables import command
from jax_smoo._cli.tables.choices import Choices

ROWS = 400
_random = np.random.default_rng(0)
MANY, FEW = _random.integers(500, 2500, ROWS), _random.integers(1, 20, ROWS)


def mixed(numbers, text, every=5):
    return [text.format(x) if i % every == 0 else x for i, x in enumerate(numbers)]


COLUMNS = {
    "ranges": mixed(MANY, "{0}-{0}0"),
    "few ranges": mixed(FEW, "{0}-{0}0"),
    "one word": mixed(MANY, "not known"),
    "one word among few": mixed(FEW, "isn't known"),
    "a bound": mixed(MANY, "<=0.5"),
    "units": mixed(MANY, "{} m", 1),
    "few units": mixed(FEW, "{} m", 1),
    "many codes": np.tile(_random.integers(10_000, 99_999, 130), 4)[:ROWS],
    "sparse, with a word": ["tall", *MANY[1:150], *[""] * 250],
    "all but empty": [1, 2, *[""] * (ROWS - 2)],
}


@pytest.mark.parametrize("is_target", [False, True])
@pytest.mark.parametrize("name", COLUMNS)
def test_each_advised_flag_is_accepted(name, is_target, tmp_path):
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(ROWS, 3)), columns=[*"xab"])
    table.assign(height=COLUMNS[name]).to_csv(path := tmp_path / "t.csv", index=False)
    targets, notes = ["a", "height" if is_target else "b"], []
    try:
        command.load([path], Choices(targets), notes)
    except ValueError as error:
        notes.append(str(error))
    said = "\n".join(notes)
    assert "height" in said or (is_target and name == "many codes")
    advised = {
        "pass --categorical": {"categorical": ["height"]},
        "name it in --features": {"features": ["x", "height"]},
        "other columns in --features": {"features": ["x"]},
    }
    if found := re.search(r"pass --missing (.*?)\.( To|$)", said):
        advised[found[0]] = {"missing": shlex.split(found[1])}
    for words, flags in advised.items():
        if words in said:
            command.load([path], Choices(targets, **flags), [])
