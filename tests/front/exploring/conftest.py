import pytest
from playwright.sync_api import expect

from experiments.explore import chromium, find_chromium
from tests.front.exploring.user import PATIENCE, User


@pytest.fixture(scope="module")
def browser():
    if find_chromium() is None:
        pytest.skip("there is no Chromium; install it, or set JAX_SMOO_CHROMIUM to its path")
    expect.set_options(timeout=PATIENCE)
    with chromium() as browser:
        yield browser


@pytest.fixture
def tab(browser):
    tab = browser.new_page(viewport={"width": 1200, "height": 1400})
    tab.set_default_timeout(PATIENCE)
    yield tab
    tab.close()


@pytest.fixture
def opened(tab, tmp_path):
    """Saves an explorer and opens it. The page may neither fail nor ask for another file."""
    errors, requests, file = [], set(), tmp_path / "front.html"
    tab.context.set_offline(True)
    tab.on("pageerror", lambda error: errors.append(error.stack))
    tab.on("console", lambda note: note.type == "error" and errors.append(note.text))
    tab.on("request", lambda request: requests.add(request.url))

    def open_it(explorer):
        explorer.save(file)
        tab.goto(file.as_uri())
        return User(tab.main_frame)

    yield open_it
    assert not errors
    assert {url for url in requests if not url.startswith(("data:", "blob:"))} == {file.as_uri()}
