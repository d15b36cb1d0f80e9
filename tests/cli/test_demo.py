import re

import matplotlib.image
import pytest

from tests.cases import python


def assert_a_real_front(out, picture):
    assert re.search(r"231 lanes on \w+: compile [\d.]+ s, run [\d.]+ s", out)
    assert int(re.search(r"231 lanes: (\d+) non-dominated, 0 failed, 0 found unc", out)[1]) > 150
    assert float(re.search(r"median ([\d.]+)%", out)[1]) < 0.5
    assert matplotlib.image.imread(picture).std() > 0.05


def assert_the_lightest_beam(out):
    # The best section is as high and as wide as allowed, with the thinnest web. A sag of 0.15 mm
    # takes a second moment of 50,000 / 0.15 cm⁴, which gives the gap between the flanges.
    gap = ((50 * 80**3 - 12 * 5e4 / 0.15) / 49.1) ** (1 / 3)
    least = 1.57 * (50 * (80 - gap) + 0.9 * gap)
    assert least - 0.5 <= int(re.search(r"0.15 mm has (\d+) kg", out)[1]) < 1.06 * least


@pytest.mark.slow
def test_a_second_run_skips_compiling(tmp_path):
    def demo():
        process = python(
            "-m",
            "jax_smoo",
            "demo",
            cwd=tmp_path,
            JAX_COMPILATION_CACHE_DIR=str(tmp_path / "cache"),
        )
        out, err = process.communicate(timeout=300)
        assert (process.returncode, "Warning" in err) == (0, False), err
        return out, sorted((tmp_path / "cache").glob("*-cache"))

    (out, compiled), (again, afterwards) = demo(), demo()
    assert_a_real_front(out, tmp_path / "front.png")
    assert_the_lightest_beam(out)
    assert "stress, MPa" in (tmp_path / "front.html").read_text(encoding="utf-8")
    assert any("advance" in file.name for file in compiled)
    assert afterwards == compiled
    assert out.split("compile")[0] == again.split("compile")[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jax_smoo.ConvergenceWarning")
def test_beijing(beijing_folder, command, tmp_path):
    outcome = command("demo", "--beijing", beijing_folder, "--out", "air.png")
    assert "PM2.5, PM10, SO2" in outcome.out
    assert_a_real_front(outcome.out, tmp_path / "air.png")


def test_errors_are_one_line(command):
    for args in (["--beijing", "nowhere"], ["--out", "nowhere/front.png"]):
        outcome = command("demo", *args)
        assert outcome.code == 1
        assert re.fullmatch("jax-smoo: error: .*nowhere.*\n", outcome.err)
