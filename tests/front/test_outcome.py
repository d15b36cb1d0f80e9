"""How `pareto` ended follows its front through slicing, joining and saving."""

import dataclasses
from pathlib import Path

import pytest

import jax_smoo as smoo
from jax_smoo._front.outcome import Ending, Searched
from tests.cases import front_of

FORMATS = Path(__file__).parent.parent / "formats"
SWEPT = front_of([[0.0, 4.0], [4.0, 0.0]])


def searched(ending=Ending.SETTLED):
    return dataclasses.replace(SWEPT, _outcome=Searched(("Adam steps", "BFGS steps"), ending, 7))


def reloaded(front, tmp_path):
    front.save(tmp_path / "front.npz")
    return smoo.Front.load(tmp_path / "front.npz")


def last_line(front):
    return repr(front).splitlines()[-1]


@pytest.mark.parametrize("ending", Ending)
def test_every_ending_has_words_and_is_saved(ending, tmp_path):
    front = searched(ending)
    assert last_line(front).startswith("pareto took Adam steps, then BFGS steps, and ")
    assert last_line(reloaded(front[:1], tmp_path)) == last_line(front)


def test_joined_fronts_say_only_what_holds_for_all(tmp_path):
    alike = smoo.Front.concatenate([searched(), reloaded(searched(), tmp_path)])
    assert last_line(alike).endswith("and settled after 7 rounds.")
    unlike = smoo.Front.concatenate([searched(), searched(Ending.STALLED)])
    assert last_line(reloaded(unlike, tmp_path)) == "Joined from several runs of pareto."
    assert "pareto" not in repr(smoo.Front.concatenate([searched(), SWEPT]))


def test_the_sentence_of_an_old_file_is_kept_when_it_is_saved_again(tmp_path):
    old = smoo.Front.load(FORMATS / "front-2.npz")
    assert last_line(reloaded(old, tmp_path)) == "a note"
