import shutil

import pytest

import jax_smoo as smoo
from tests.cases import ROOT, output_of, python


@pytest.mark.slow
def test_importing_changes_no_setting_and_loads_nothing_heavy():
    code = """
import os, sys, jax, optax
before = dict(os.environ), dict(jax.config.values)
import jax_smoo
assert before == (dict(os.environ), dict(jax.config.values))
jax.config.update("jax_num_cpu_devices", 3)
heavy = {"pandas", "matplotlib", "pooch", "orbax", "scipy.spatial", "bokeh", "anywidget"}
print(jax.device_count(), *heavy & set(sys.modules))
"""
    assert output_of(python("-c", code)).split() == ["3"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["multi_gradient", "adaptive_smoo"])
def test_a_method_can_be_deleted_with_its_own_files_and_one_export(method, tmp_path):
    copy = shutil.copytree(ROOT / "jax_smoo", tmp_path / "jax_smoo")
    (copy / "_algorithm" / f"{method}.py").unlink()
    lines = (copy / "__init__.py").read_text().splitlines()
    (copy / "__init__.py").write_text("\n".join(line for line in lines if method not in line))
    code = f"""
import jax, jax_smoo as smoo
assert not hasattr(smoo, {method!r})
problem = smoo.Problem([lambda x, _: (x - 1) ** 2], 0.0)
print(smoo.sweep(problem, smoo.block_smoo(0.5), [[1]], key=jax.random.key(0), iterations=1).params)
"""
    assert output_of(python("-c", code, cwd=tmp_path)).split() == ["[1.]"]


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in smoo.__all__:
        for inner in getattr(getattr(smoo, name), "__all__", [None]):
            assert f"::: jax_smoo.{name}{f'.{inner}' if inner else ''}\n" in page
