"""The explorer in a running JupyterLab."""

import contextlib
import json
import os
import secrets
import subprocess
import sys
import time

import nbformat
import pytest
from playwright.sync_api import expect

from tests.cases import ROOT
from tests.front.exploring.user import PATIENCE, User

CELLS = [
    "from tests.front.exploring.fronts import BEAMS, grey\n"
    "broken = 0.5\n"
    "explorer = BEAMS.explore(lambda x: 1 / 0 if x['depth'] == broken else grey(x))\n"
    "explorer",
    "print('Python has', explorer.selected, explorer.limits, explorer.shortlist)\n"
    "broken = -1\n"
    "explorer.save('view.html')\nexplorer.selected = 1\nexplorer.limits = {'mass': 250}",
    "import jax, jax_smoo as smoo\n"
    "problem = smoo.Problem(lambda x, _: [x**2, (x - 1) ** 2], 0.0)\n"
    "len(smoo.pareto(problem, key=jax.random.key(0), points=7, progress=True)) * 111",
]
# The server is to fetch nothing.
OPTIONS = [
    "--ip=127.0.0.1", "--port=0", "--no-browser", "--allow-root", "--expose-app-in-browser",
    "--LabApp.news_url=None", "--LabApp.extension_manager=readonly",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
]  # fmt: skip


@pytest.fixture
def lab(browser, tmp_path):
    """The address of a notebook with those cells."""
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS)))
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    nbformat.write(notebook, tmp_path / "beams.ipynb")
    token, private = secrets.token_hex(), tmp_path / "jupyter"
    folders = "JUPYTER_RUNTIME_DIR", "JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "IPYTHONDIR"
    environment = dict.fromkeys(folders, str(private))
    environment |= {"JUPYTER_TOKEN": token, "PYTHONPATH": str(ROOT)}
    # A question about news would cover part of the page.
    settings = private / "lab" / "user-settings" / "@jupyterlab" / "apputils-extension"
    settings.mkdir(parents=True)
    (settings / "notification.jupyterlab-settings").write_text('{"fetchNews": "false"}')
    command = [sys.executable, "-m", "jupyterlab", *OPTIONS]
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | environment) as server:
        try:
            deadline = time.monotonic() + PATIENCE / 1000
            # The server writes its address first, and this file after it.
            while not any(private.glob("jpserver-*-open.html")):
                assert server.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.1)
            url = json.loads(next(private.glob("jpserver-*.json")).read_text())["url"]
            yield f"{url}lab/tree/beams.ipynb?token={token}"
        finally:
            server.terminate()
            # Having stopped its kernels, the server can wait for ever on one of its own threads.
            with contextlib.suppress(subprocess.TimeoutExpired):
                server.wait(5)
            server.kill()


@pytest.mark.slow
def test_the_page_and_python_follow_each_other(lab, new_tab, tmp_path):
    tab = new_tab()

    def command(name, **options):
        tab.evaluate("async x => { await jupyterapp.commands.execute(...x) }", [name, options])

    def run(cell):
        tab.locator(".jp-Notebook .jp-InputPrompt").nth(cell).click()
        command("notebook:run-cell")

    outside = []
    tab.route(lambda url: not url.startswith(lab.partition("lab/")[0]),
              lambda route: (outside.append(route.request.url), route.abort()))  # fmt: skip
    tab.goto(lab)
    tab.wait_for_function(
        "window.jupyterapp?.shell.currentWidget?.sessionContext?.kernelDisplayStatus === 'idle'"
    )
    run(0)
    user = User(tab.locator(".jax-smoo-explorer").element_handle().content_frame())
    still = tab.locator(".jp-RenderedImage img")
    expect(still).to_have_count(1)
    expect(still).to_be_hidden()

    user.click(400, 7)
    user.sees("#picture", "show raised ZeroDivisionError('division by zero') for lane 4.")
    user.drag(1, 1, 0.6)
    user.sees("#count", "4 of 7 lanes")
    user.hover(500, 1)
    user.sees("#lane", "Lane 3")
    assert user.card()["depth"] == "0.375"
    user.click(300, 3)
    assert user.picture()[..., :3].mean() == pytest.approx(2 / 8, abs=0.01)
    assert user.csv().index.tolist() == [1, 2, 3, 5]
    user.frame.get_by_label("1 infeasible").uncheck()
    user.frame.select_option("#x", label="stress")
    run(1)
    expect(tab.locator(".jp-OutputArea-output", has_text="Python has")).to_have_text(
        "Python has 2 {'sag': 5.8} [1, 2, 3]"
    )
    user.sees("#lane", "Lane 1, selected")
    user.sees_rows([0, 1])
    assert user.field("sag at most").input_value() == ""

    saved = new_tab()
    saved.goto((tmp_path / "view.html").as_uri())
    reader = User(saved.main_frame)
    reader.sees_rows([1, 2, 3])
    reader.sees("#x-title", "stress")
    reader.sees("#lane", "Lane 2, selected")

    run(2)
    expect(tab.locator(".jp-OutputArea-executeResult")).to_contain_text("777")
    expect(tab.locator(".progress-bar-danger")).to_have_count(0)

    assert user.colour_at(500, 8.5).min() > 0.8
    command("apputils:change-theme", theme="JupyterLab Dark")
    expect(user.frame.locator("html")).to_have_class("dark")
    expect(tab.locator("#jupyterlab-splash")).to_have_count(0)
    assert user.colour_at(500, 8.5).max() < 0.3

    command("docmanager:save")
    stored = (tmp_path / "beams.ipynb").read_text(encoding="utf-8")
    assert "image/png" in stored
    assert len(stored) < 50_000
    tab.evaluate("jupyterapp.shell.currentWidget.sessionContext.shutdown()")
    tab.reload()
    expect(still).to_be_visible()
    assert not outside
