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
def new_tab(browser):
    tabs = []

    def new(**options):
        tabs.append(browser.new_page(**({"viewport": {"width": 1200, "height": 1400}} | options)))
        tabs[-1].set_default_timeout(PATIENCE)
        return tabs[-1]

    yield new
    for tab in tabs:
        tab.close()


@pytest.fixture
def opened(new_tab, tmp_path):
    """Saves an explorer and opens it. The page may neither fail nor ask for another file."""
    errors, requests, file = [], set(), tmp_path / "front.html"

    def open_it(explorer, address="", **options):
        tab = new_tab(offline=True, **options)
        tab.on("pageerror", lambda error: errors.append(error.stack))
        tab.on("console", lambda note: note.type == "error" and errors.append(note.text))
        tab.on("request", lambda request: requests.add(request.url.partition("#")[0]))
        explorer.save(file)
        tab.goto(file.as_uri() + address)
        return User(tab.main_frame)

    yield open_it
    assert not errors
    assert {url for url in requests if not url.startswith(("data:", "blob:"))} == {file.as_uri()}
