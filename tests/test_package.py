import ast

import jax_smoo as smoo
from tests.cases import ROOT, output_of, python

LAYERS = ["_core", "_solvers", "_fronts", "_app"]


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    code = """
import os, sys, jax, optax
before = dict(os.environ), dict(jax.config.values)
import jax_smoo
assert before == (dict(os.environ), dict(jax.config.values))
jax.config.update("jax_num_cpu_devices", 3)
print(jax.device_count(), *{"pandas", "matplotlib", "pooch", "orbax"} & set(sys.modules))
"""
    assert output_of(python("-c", code)).split() == ["3"]


def test_imports_point_down():
    for level, layer in enumerate(LAYERS):
        for file in (ROOT / "jax_smoo" / layer).rglob("*.py"):
            imports = [n for n in ast.parse(file.read_text()).body if isinstance(n, ast.ImportFrom)]
            used = {n.module.split(".")[1] for n in imports if n.module.startswith("jax_smoo.")}
            assert used <= set(LAYERS[: level + 1]), file


def test_the_reference_page_lists_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in smoo.__all__:
        for inner in getattr(getattr(smoo, name), "__all__", [None]):
            assert f"`{name}{f'.{inner}' if inner else ''}" in page
