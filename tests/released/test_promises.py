"""Programs written against a release keep working. The JSON files are that release's own output."""

import json
from pathlib import Path

import pytest

from tests.cases import assert_close
from tests.released import runs, surface

FOLDER = Path(__file__).parent
RELEASES = "088e083", "ef53b27", "d219ccc"
NUMBERS = [json.loads((FOLDER / f"numbers-{release}.json").read_text()) for release in RELEASES]


def breaks(old, new):
    """The ways in which a call with the `old` arguments could fail, or mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default not in (None, now[name][2]):
            yield f"{name} has another default"
    for name in now.keys() - {name for name, _, _ in old}:
        if now[name][2] is None and not now[name][1].startswith("VAR"):
            yield f"{name} is new and required"


def test_breaks_are_found():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert not list(breaks([a], [a, b]))
    for old, new in (([a, b], [a]), ([a, b], [b, a]), ([b], [[*b[:2], "2"]]), ([], [a])):
        assert list(breaks(old, new))


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_argument_default_and_flag_is_still_accepted(release):
    released = json.loads((FOLDER / f"surface-{release}.json").read_text())
    names, flags = surface.names(), surface.flags()
    assert not released.keys() - names.keys() - flags.keys()
    for name, old in released.items():
        if name in flags:
            assert flags[name] == old, name
        elif old is not None:
            assert not list(breaks(old, names[name])), name
    assert not [flag for flag, (*_, needed) in flags.items() if needed and flag not in released]


@pytest.mark.slow
@pytest.mark.parametrize("name", NUMBERS[-1])
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.usefixtures("lenient")
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
def test_seeded_runs_give_the_released_numbers(name, platform, request):
    if platform == "gpu":
        request.getfixturevalue("as_if_on_a_gpu")
    found = runs.RUNS[name]().tolist()
    for released in NUMBERS:
        if name in released:
            assert_close(found, released[name], 1e-4)
