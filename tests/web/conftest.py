import pytest

from tests.support.chromium import FLAGS, chromium_path


@pytest.fixture(scope="module")
def browser():
    """Module scope, since playwright holds the thread's asyncio loop while it is open."""
    path = chromium_path()
    if not path:
        pytest.skip("there is no chromium on PATH, and STREAMCAT_CHROMIUM names none")
    playwright = pytest.importorskip("playwright.sync_api")
    playwright.expect.set_options(timeout=20_000)
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=path, args=FLAGS)
        yield chromium
        chromium.close()


@pytest.fixture
def page(browser):
    """Fails its test on a script error, a dialog, or a breach of the content security policy."""
    page, faults = browser.new_page(viewport={"width": 1400, "height": 900}), []
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
    yield page
    page.close()
    assert not faults
