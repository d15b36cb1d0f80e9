"""Runs the docstrings' examples, the code blocks of the README and docs, and the notebooks."""

import doctest
import importlib
import os
import re
import shlex
import shutil

import jax
import jax.numpy as jnp
import nbformat
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from notebooks.refresh import executed
from tests.cases import ROOT, output_of, python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
MODULES = [
    ".".join(file.relative_to(ROOT).with_suffix("").parts)
    for file in sorted(ROOT.glob("jax_smoo/**/*.py"))
    if ">>>" in file.read_text(encoding="utf-8")
]
# Setting up is what `.ci/run` itself does, and it runs the experiments with --quick.
RUN_BY_CI = ("make ", "pip install ", "python -m experiments.")
# In full it takes minutes, and tests/problem/models shows that this model learns.
SHORTER = {
    "7-pretrained-model.ipynb": [
        ("[:88], [64]", "[:8], [4]"),
        ("iterations=32", "iterations=2, check=False"),
        ("length=24", "length=10"),
    ]
}


@pytest.mark.slow
@pytest.mark.parametrize("module", MODULES)
@pytest.mark.usefixtures("lenient")
@pytest.mark.filterwarnings("error::jax_smoo.ConvergenceWarning")
def test_docstrings(module):
    names = {"smoo": smoo, "jax": jax, "jnp": jnp, "np": np, "optax": optax}
    result = doctest.testmod(importlib.import_module(module), globs=names)
    assert result.attempted
    assert not result.failed


def code_of(page, language):
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    assert {kind for kind, _ in blocks} <= {"python", "sh", "text"}
    return "\n".join(code for kind, code in blocks if kind == language)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
@pytest.mark.usefixtures("lenient")
@pytest.mark.filterwarnings("error::jax_smoo.ConvergenceWarning")
def test_code_blocks(page, tmp_path, monkeypatch):
    """A page's commands run first, then its Python blocks as one program."""
    shutil.copytree(ROOT / "docs" / "examples", tmp_path / "docs" / "examples")
    settings = {"cwd": tmp_path, "MPLBACKEND": "Agg", "XDG_CACHE_HOME": str(tmp_path)}
    for line in code_of(page, "sh").splitlines():
        if line and not line.startswith(RUN_BY_CI):
            program, *args = shlex.split(line, comments=True)
            assert program == "jax-smoo"
            output_of(python("-m", "jax_smoo", *args, **settings))
    program = code_of(page, "python")
    # The README runs as a newcomer would run it. The rest share this process's imports.
    if page.name == "README.md":
        strict = "-W", "error::RuntimeWarning", "-W", "error::UserWarning"
        output_of(python(*strict, "-c", program, **settings))
    else:
        monkeypatch.chdir(tmp_path)
        before = dict(jax.config.values)
        exec(compile(program, page.name, "exec"), {"__name__": "__main__"})
        assert before.items() <= jax.config.values.items(), "it would reach the tests that follow"


def test_every_page_is_in_the_readme_or_the_benchmarks_index():
    for file in [*PAGES[1:], *NOTEBOOKS]:
        is_benchmark = file.parent.name == "benchmarks" and file.name != "index.md"
        index = file.with_name("index.md") if is_benchmark else ROOT / "README.md"
        link = f"]({file.relative_to(index.parent).as_posix()})"
        assert link in index.read_text(encoding="utf-8")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert all((ROOT / picture).exists() for picture in re.findall(r'src="(.*?)"', readme))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text(encoding="utf-8")
    # In code, `models[0](x)` is no link.
    prose = re.sub(r"^```.*?^```", "", text, flags=re.M | re.S)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    assert not re.search(r"-->\s*<!-- end", text)


def assert_sound(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("Warning" in output.get("text", "") for output in outputs)
    # A widget's callback shows its exception and does not raise it.
    assert not any(output.output_type == "error" for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.name)
def test_notebooks(file, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    # On real data, unoptimised code loses far more time than its quick compiling saves.
    monkeypatch.delenv("XLA_FLAGS")
    # A path that leads nowhere keeps a notebook from downloading.
    for variable in {"JAX_SMOO_BEIJING", "JAX_SMOO_ADULT"} - set(os.environ):
        monkeypatch.setenv(variable, str(tmp_path / "none"))
    assert_sound(executed(file, SHORTER.get(file.name, ())))


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.name)
def test_a_notebook_is_stored_small_and_with_its_output(file):
    """`make refresh-notebooks` stores it so."""
    text, notebook = file.read_text(encoding="utf-8"), nbformat.read(file, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert_sound(notebook)
    assert len(text) < 200_000
    assert not re.search(r"vnd\.jupyter\.widget|site-packages|[ '\"]/(home|tmp|Users)/", text)
